from sparring.study.reader import parse_study


def test_a_role_on_another_server_does_not_inherit_the_key():
    llm = {
        "model": "large",
        "base_url": "http://127.0.0.1:1/v1",
        "api_key_env": "MY_KEY",
        "agents": {"base_url": "http://127.0.0.1:2/v1"},
        "planner": {"model": "larger"},
    }
    study = parse_study({"budget": 9, "inputs": {"x": {"low": 0, "high": 1}}, "llm": llm})
    assert study.llm_for("agents").api_key_env is None
    assert study.llm_for("planner").api_key_env == "MY_KEY"
