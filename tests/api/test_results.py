import pickle

import pytest

import sparring
from sparring import InputError, Result

INPUTS = {"x": (0, 10), "<b>cap": [None, 1], "n": range(3)}
CAPS = []


def cost(design, seed):
    CAPS.append(design["<b>cap"])
    return {"cost": design["x"] + design["n"], "wait": 2} if design["n"] else 1 / 0


@pytest.fixture(scope="module")
def keywords():
    study = {"objective": {"name": "cost"}, "internals": {"wait": {}}}
    return study | {"simulate": cost, "inputs": INPUTS, "budget": 14, "schedule": "random"}


@pytest.fixture(scope="module")
def result(keywords):
    return sparring.optimize(**keywords)


def test_evaluations_keep_the_studys_names_and_values(result):
    table = result.evaluations
    assert [*table] == ["x", "<b>cap", "n", "cost", "wait"]
    assert [*map(str, table.dtypes)] == ["float64", "object", "int64", "float64", "float64"]
    assert repr([*table["<b>cap"]]) == repr(CAPS[:14])
    assert {*CAPS[:14]} == {None, 1}
    assert len(table) == 14
    assert table["cost"].equals((table["x"] + table["n"]).where(table["n"] > 0))
    assert table["cost"].isna().any()


def test_evaluations_read_back_as_history(result, keywords):
    again = sparring.optimize(**keywords | {"budget": 4, "seed": 1}, history=result.evaluations)
    assert f"history was {result.evaluations['cost'].min():.4g}" in again._repr_html_()


def test_a_chains_single_rounds_have_rows():
    result = sparring.optimize(
        lambda state, design, seed: {"objective": design["x"]},
        {"x": (0, 1)},
        budget=30,
        rounds=10,
        schedule="otl",
    )
    assert (result.evaluations["row_kind"] == "round").sum() >= 10


def test_the_report_needs_no_folder_and_survives_a_pickle(result, tmp_path):
    copied = pickle.loads(pickle.dumps(result))
    assert copied.evaluations.equals(result.evaluations)
    page = copied.report(str(tmp_path / "new" / "report.html")).read_text()
    assert "The recommended design" in page
    assert "<svg" in page
    with pytest.raises(InputError, match="Name a file"):
        result.report(tmp_path)


def test_the_summary_escapes_the_users_names(result):
    html = result._repr_html_()
    assert "Expected cost" in html
    assert "&lt;b&gt;cap" in html
    assert f"{result.evaluations['cost'].isna().sum()} failed" in html


def test_one_made_of_its_fields_shows_itself_but_has_no_run():
    bare = Result({"x": 1}, 2.5, (2, 3), "ga:4", 4)
    assert "95% interval 2 to 3" in bare._repr_html_()
    with pytest.raises(InputError, match="holds no run"):
        bare.report("report.html")


def test_the_report_of_a_stopped_run_says_so(keywords, tmp_path):
    early = sparring.optimize(**keywords, callback=lambda seen: seen.spent >= 6)
    assert "stopped after 6 of 14 evaluations" in early.report(tmp_path / "early.html").read_text()
