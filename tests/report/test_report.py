import re

import matplotlib
import pytest

from sparring.journal.folder import AGENTS, RULES, bind, lock
from sparring.llm.replies import Reply
from sparring.report.drawing import looks
from sparring.report.findings import Findings
from sparring.report.progress import draw_progress
from sparring.report.writing import write_report
from tests.browser import chromium
from tests.journals import ODD, Written, odd_run, read, toy_study, whole_run

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def findings(run):
    return Findings.of(run.study, run.journal)


def test_the_last_step_of_a_range_is_its_bound(tmp_path):
    inputs = {"x": {"low": -5, "high": 5, "step": 3}, "y": {"low": -5, "high": 5}}
    run = Written(tmp_path, toy_study(inputs=inputs)).conclude({"x": 4.0, "y": 0.0})
    assert "by 3 at its bound" in read(run)["answer"]


def test_a_finished_run_shows_its_evidence(tmp_path):
    run = Written(tmp_path, toy_study(internals={"load": {}}))
    run.fit([("x", "load")], [("x", "load"), ("y", "load")]).race().plan(40).spend(40)
    said = read(run.conclude({"x": 1.0, "y": -5.0}, history_best=2.5))
    assert "-4.5 95% interval -4.75 to -4.25" in said["answer"]
    assert "7 better" in said["answer"]
    assert "y -5 -5 to 5 at its bound" in said["answer"]
    assert "predicted best (95%)" in said["progress"]
    assert "The 2 skeletons have 4 different edges, of which 2 appear in all" in said["replicas"]
    assert "in 2 of 2 in 1 of 2" in said["replicas"]
    assert "ga 35 bo-ei 5 0.800 ± 0.010 chosen" in said["race"]
    assert "ga 40 try ga first 0.600 ± 0.010 rejected" in said["race"]
    assert "An LLM" not in said["cost"]


@pytest.mark.parametrize(
    ("goal", "before", "verdict"),
    [("maximize", 2.5, "7 worse"), ("maximize", -6.5, "2 better"), ("minimize", -4.4, "No clear")],
)
def test_the_history_is_judged_by_the_goal_and_the_interval(tmp_path, goal, before, verdict):
    run = Written(tmp_path, toy_study(budget=3, objective={"name": "cost", "goal": goal}))
    assert verdict in read(run.spend(3).conclude(history_best=before))["answer"]


def test_a_replan_is_marked_and_the_best_value_starts_afresh_with_its_band(tmp_path):
    run = Written(tmp_path, toy_study()).fit().race().plan(40).spend(10, lambda _: 1, noise=0)
    run.fit().race(10, 30, replan="it did worse").spend(5, lambda _: 2, noise=0)
    first, second = findings(run).stretches
    assert {point.spent: point.best for point in first.points} == dict.fromkeys(range(1, 11), 1)
    assert {point.spent: point.best for point in second.points} == dict.fromkeys(range(11, 16), 2)
    said = read(run)
    assert "re-plan 1" in said["progress"]
    assert "It did worse." in said["progress"]
    assert "Re-plan for evaluations 11 to 40" in said["race"]


def test_only_races_that_the_run_followed_lend_it_their_band(tmp_path):
    run = Written(tmp_path, toy_study()).race(0, 20).race(0, 20).race(7, 13)
    run.race(20, 20).race(40, 40).plan(20, 40)
    races = findings(run).races
    assert findings(run).followed == [races[1], races[3]]
    said = read(run.plan(40, requested="ga").spend(2))
    assert "did not follow this race" in said["race"]
    assert "predicted best" not in said["progress"]


def test_a_run_in_progress_is_reported_without_its_lock(tmp_path):
    run = Written(tmp_path, toy_study()).plan(40, requested="ga").spend(5)
    with lock(tmp_path):
        said = read(run)
    assert "No recommendation yet" in said["answer"]
    assert "No replicas" in said["replicas"]
    assert "was asked for" in said["race"]
    assert "5 of 40 evaluations" in said["cost"]


def test_an_answer_from_before_the_budget_was_raised_says_so(tmp_path):
    run = Written(tmp_path, toy_study()).spend(3).conclude().plan(3, 40).spend(1)
    assert "concluded after 3 evaluations" in read(run)["answer"]


def test_before_anything_is_spent_a_race_is_a_forecast(tmp_path):
    run = Written(tmp_path, toy_study())
    assert "Nothing has been spent" in read(run)["answer"]
    assert "predicted best" in read(run.fit().race())["progress"]


def test_a_run_with_no_success_shows_the_error(tmp_path):
    said = read(Written(tmp_path, toy_study()).spend(5, lambda _: None))
    assert "No call to the simulator has succeeded" in said["answer"]
    assert "ValueError: <i>too hot</i> 5" in said["cost"]


def test_a_history_that_has_gone_does_not_cost_the_report(tmp_path):
    run = Written(tmp_path, toy_study(history=str(tmp_path / "gone.csv"))).spend(2).conclude()
    assert "history file cannot be read" in read(run)["answer"]


def test_first_rounds_alone_give_no_effects(tmp_path):
    run = Written(tmp_path, toy_study(simulator={"step": "chain.py:step", "rounds": 10}))
    assert "too few" in read(run.spend(12, evaluation=False, afresh=True))["effects"]


def test_a_chain_of_bare_rounds_warns_that_its_effects_are_not_steady(tmp_path):
    study = toy_study(simulator={"step": "chain.py:step", "rounds": 10})
    run = Written(tmp_path, study).race().plan(40).spend(40, algorithm="otl", evaluation=False)
    bind(run.journal, {AGENTS: RULES})
    said = read(run.conclude())
    assert "the mean of 10 rounds" in said["progress"]
    assert "may differ from the steady state" in said["effects"]
    assert "Agents No LLM: they followed rules" in said["cost"]


@pytest.mark.parametrize(("level", "noise"), [(7.0, 0), (1e12, 1), (1e-12, 1e-13)])
def test_values_of_any_size_are_drawn(tmp_path, level, noise):
    run = Written(tmp_path, toy_study()).spend(10, lambda _: level, noise=noise)
    assert not re.search(r"\b(nan|inf)\b", " ".join(read(run).values()))


def test_an_outlier_does_not_flatten_the_progress(tmp_path):
    said = read(Written(tmp_path, toy_study()).spend(1, lambda _: 1e9).spend(12))["progress"]
    assert "off the scale" in said
    assert "1e9" not in said


@pytest.mark.parametrize(("goal", "sign"), [("minimize", 1), ("maximize", -1)])
def test_the_progress_cuts_off_the_bad_end_but_never_the_good(tmp_path, goal, sign):
    run = Written(tmp_path, toy_study(objective={"goal": goal})).spend(1, lambda _: sign * 1e9)
    run.spend(20, lambda _: 0).spend(2, lambda _: -sign * 500, noise=0).spend(2, lambda _: 0)
    [axes] = draw_progress(findings(run), looks(["ga"])).axes
    drawn = {line.get_label(): sign * line.get_ydata() for line in axes.lines}
    assert min(drawn["ga"]) == drawn["best seen"][-1] == -500
    [far] = drawn["off the scale"]
    assert far == drawn["best seen"][0] < 1000


def test_every_one_of_fifty_inputs_has_an_effect_but_a_constant_has_none(tmp_path):
    inputs = {f"v{index}_": {"low": 0, "high": 9, "integer": True} for index in range(50)}
    study = toy_study(inputs=inputs | {"fixed": {"low": 2, "high": 2}})
    said = read(whole_run(tmp_path, study, lambda design: design["v7_"]))
    assert all(name in said["effects"] and name in said["replicas"] for name in inputs)
    assert "fixed 2 a constant" in said["answer"]
    assert "fixed" not in said["effects"]


def test_what_an_llm_did_and_got_wrong_is_counted(tmp_path):
    run = Written(tmp_path, toy_study()).fit(source="llm").race(author="llm", fallbacks=3)
    run.spend(2, algorithm="llm-solver").spend(4, lambda _: None)
    bind(run.journal, {AGENTS: "some-model"})
    for key, fault in enumerate([None, None, "not JSON"]):
        run.journal.add_reply(str(key), Reply("planner", "", 1000, 10, fault, repaired=not fault))
    said = read(run)["cost"]
    for line in (
        "(charged) 4 LLM replies repaired 2 LLM replies refused 1",
        "numeric search 3 Schedules rescaled to fit the budget 1",
        "Agents An LLM : some-model Skeletons An LLM",
        "Schedules An LLM made 2 of 2 proposals Designs An LLM , in llm-solver",
        "planner 3 3,000 30 2 1",
    ):
        assert line in said


def test_the_same_journal_gives_the_same_bytes_whatever_the_users_plot_settings(tmp_path):
    run = whole_run(tmp_path)
    first = write_report(run.study, run.journal).read_bytes()
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        assert write_report(run.study, run.journal).read_bytes() == first
        assert matplotlib.rcParams["font.size"] == 30
    assert [path.name for path in tmp_path.glob("*.html")] == ["report.html"]


@pytest.mark.slow
def test_in_a_browser_it_asks_for_nothing_and_odd_names_stay_text(tmp_path):
    run = odd_run(tmp_path)
    address = write_report(run.study, run.journal).as_uri()
    with chromium(width=980) as tab:
        page = tab.page
        page.goto(address)
        tab.photograph("report")
        assert page.inner_text("h1") == ODD[5]
        assert {*ODD[1:]} <= {*page.locator("#answer td").all_inner_texts()}
        assert {*ODD[:5], ODD[6]} <= {*page.locator("#replicas svg text").all_text_contents()}
        assert page.locator("script").count() == 0
        assert [svg.bounding_box()["height"] > 100 for svg in page.locator("svg").all()] == [
            True
        ] * 4
        page.set_viewport_size({"width": 400, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") == 400
    assert tab.requests == [address]
    assert tab.errors == []
