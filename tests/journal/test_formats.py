"""Run folders that earlier releases wrote. They are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest

from sparring.journal.journal import FORMAT
from sparring.journal.records import RaceRecord, ReplicasRecord
from sparring.journal.usage import usage
from sparring.report.writing import write_report
from sparring.verbs.overrides import read_study
from tests.drivers import driving

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_an_old_run_folder_opens_whole_and_goes_on(tmp_path, number):
    folder = shutil.copytree(FIXTURES / f"format-{number}", tmp_path / "old")
    expected, out = json.loads((folder / "answer.json").read_text()), folder / "run"
    with driving(read_study(folder / "study.toml"), out) as driver:
        journal = driver.journal
        answer = driver.run()
        assert answer.model_dump(mode="json", include={*expected}) == expected
        replicas = journal.latest(ReplicasRecord)
        assert driver.ensemble(replicas).r2 == replicas.r2
        assert str(journal.latest(RaceRecord).winner) == expected["schedule"]
        assert usage(journal)["planner"].calls > 0
        assert "Finished" in write_report(driver.study, journal).read_text()
        paid = journal.entries()
    with driving(read_study(folder / "study.toml", budget=14), out) as driver:
        assert driver.run().spent == 14
        assert driver.journal.entries()[:10] == paid
