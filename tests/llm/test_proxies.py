import os
import sys

import pytest

import sparring
from tests.command_line import Toy
from tests.scripted import ScriptedServer, in_turn


@pytest.mark.parametrize(
    ("scheme", "remedy"), [("socks5", "pip install socksio"), ("socks4", "must begin with")]
)
def test_a_proxy_that_cannot_be_used_is_explained(tmp_path, monkeypatch, scheme, remedy):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setitem(sys.modules, "socksio", None)
    monkeypatch.setattr("sparring.llm.endpoint.Endpoint.is_loopback", False)
    with ScriptedServer(in_turn("{}")) as server:
        address = server.url.split("/")[2]
        monkeypatch.setenv("ALL_PROXY", f"{scheme}://me:secret@{address}")
        llm = f'[llm]\nmodel = "m"\nbase_url = "{server.url}"'
        toy = Toy(tmp_path, tables=f'[simulator]\npython = "model.py:simulate"\n{llm}')
        with pytest.raises(sparring.InputError, match=f"ALL_PROXY.*{remedy}") as refusal:
            sparring.run(toy.study, schedule="llm-solver")
    assert "secret" not in str(refusal.value)
