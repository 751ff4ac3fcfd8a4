"""Run folders that earlier releases wrote. They are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest

from sparring.journal.journal import FORMAT
from sparring.journal.records import RaceRecord, ReplicasRecord
from sparring.journal.usage import usage
from sparring.pipeline.setup.options import Options
from sparring.pipeline.setup.workspace import open_workspace
from sparring.pipeline.stages.fitting import load_ensemble
from sparring.report.writing import write_report
from sparring.verbs import running
from sparring.verbs.overrides import read_study

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_an_old_run_folder_opens_whole_and_goes_on(tmp_path, number):
    folder = shutil.copytree(FIXTURES / f"format-{number}", tmp_path / "old")
    expected, options = json.loads((folder / "answer.json").read_text()), Options(folder / "run")
    with open_workspace(read_study(folder / "study.toml"), options) as workspace:
        journal = workspace.journal
        answer = running.run(workspace, None, None)
        assert answer.model_dump(mode="json", include={*expected}) == expected
        replicas = journal.latest(ReplicasRecord)
        assert load_ensemble(workspace, replicas).r2 == replicas.r2
        assert journal.latest(RaceRecord).winner == expected["schedule"]
        assert usage(journal)["planner"].calls > 0
        assert "Finished" in write_report(workspace.study, journal).read_text()
        paid = journal.entries()
    with open_workspace(read_study(folder / "study.toml", budget=14), options) as workspace:
        assert running.run(workspace, None, None).spent == 14
        assert workspace.journal.entries()[:10] == paid
