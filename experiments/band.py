"""How often a run stays within its race's band, when the replicas are perfect.

The system is then one more draw from the ensemble. It is searched with a race's effort per
proposal, or with `--thorough` a real run's.
"""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from harness import parser, show, silence, table

import sparring
from sparring.pipeline.problems import raced_problem
from sparring.pipeline.real_run import Campaign
from sparring.pipeline.setup.options import Options
from sparring.pipeline.setup.workspace import Workspace, open_workspace
from sparring.pipeline.stages.fitting import fit_replicas, load_ensemble
from sparring.pipeline.stages.racing import draw_family, hold_race
from sparring.schedules.race import Race
from sparring.schedules.revision import RevisionSettings
from sparring.schedules.schedule import Schedule
from sparring.study.reader import load_study

BUDGET, REVIEWS = 24, (8, 16)
ALGORITHM = "bo-trust"


def measure(workspace: Workspace, bands: int, runs: int, thorough: bool) -> dict[str, float]:
    ensemble = load_ensemble(workspace, fit_replicas(workspace))
    problem = replace(raced_problem(workspace, ensemble), thorough=thorough)
    family = draw_family(ensemble, runs, seed=-1)
    fresh = Race(problem, Campaign(workspace).archive, ensemble, family, np.arange(runs), seed=-1)
    inside = []
    for seed in range(bands):
        seeded = replace(workspace, seed=seed)
        race = hold_race(seeded, ensemble, BUDGET, ALGORITHM, RevisionSettings(1, 0), [ALGORITHM])
        best = fresh.trace(Schedule.parse(race.winner, BUDGET, problem)).observed.numpy()
        inside.append((race.band.low <= best) & (best <= race.band.high))
    first, second = (np.array(inside)[..., spent - 1] for spent in REVIEWS)
    return {"first review": first.mean(), "second": second.mean(), "both": (first & second).mean()}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--example", choices=["warehouse", "queue"], default="warehouse")
    arguments.add_argument("--bands", type=int, default=8)
    arguments.add_argument("--runs", type=int, default=256)
    arguments.add_argument("--thorough", action="store_true")
    given = arguments.parse_args()
    silence()
    study = load_study(Path(sparring.__file__).parent / "examples" / given.example / "study.toml")
    with TemporaryDirectory() as folder, open_workspace(study, Options(Path(folder))) as workspace:
        shares = measure(workspace, given.bands, given.runs, given.thorough)
    title = "The share of runs within the band"
    show(shares, given.json, lambda _: [table(title, [*shares], [[*shares.values()]])])


if __name__ == "__main__":
    main()
