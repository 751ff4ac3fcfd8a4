"""The stages on values alone: there is no journal, and nothing is written or printed."""

import pytest

from sparring.journal.plan import Plan
from sparring.pipeline.events import Progress
from sparring.pipeline.evidence import Evidence
from sparring.pipeline.problems import real_problem
from sparring.pipeline.real_run import RealRun
from sparring.pipeline.stages.answering import conclude_run
from sparring.pipeline.stages.fitting import fit_replicas
from sparring.pipeline.stages.planning import plan_budget
from sparring.pipeline.stages.racing import Terms, race_schedules
from sparring.schedules.revision import RevisionSettings
from sparring.schedules.schedule import Schedule
from sparring.simulators.protocol import Round
from sparring.study.history import Row
from sparring.study.space.cube import Space
from tests.journals import bowl, toy_study


def test_a_history_becomes_an_answer_with_no_folder(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    space, events = Space(study := toy_study(budget=6)), []
    designs = map(space.decode, space.sample([12], space.generator(0)))
    evidence = Evidence(study, space, [Row(design, bowl(design)) for design in designs], [])
    run = RealRun(real_problem(study, space), evidence, Plan(), seed=0)

    ensemble, fit = fit_replicas(evidence, seed=0, listen=events.append)
    terms = Terms(6, Schedule((("random", 6),)), RevisionSettings(1, 0), among=["random", "ga"])
    race = race_schedules(run, ensemble, terms, listen=events.append)
    run.plan = plan_budget(run, None, race)
    while batch := run.propose(width=1):
        for entry in batch:
            entry.rounds.append(Round({"cost": bowl(entry.design)}))
        run.absorb()
    answer = conclude_run(run.finish())

    assert (fit.rows, answer.spent, answer.schedule) == (12, 6, str(race.winner))
    assert answer.estimate == pytest.approx(bowl(answer.design), abs=0.5)
    ended = [event.task for event in events if isinstance(event, Progress) and event.done is None]
    assert ended == ["Fitting", "Racing"]
    assert (capfd.readouterr(), [*tmp_path.iterdir()]) == (("", ""), [])
