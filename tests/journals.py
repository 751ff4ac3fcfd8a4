"""Journals written by hand, so that a test knows all that they hold and pays for no run."""

import html
import random
import re

from sparring.journal.folder import JOURNAL, bind, identity
from sparring.journal.journal import Entry, Journal
from sparring.journal.plan import PLAN, Phase, Plan
from sparring.journal.records import (
    AnswerRecord,
    AttemptRecord,
    Band,
    ComparedSchedule,
    ComparisonRecord,
    Figure,
    RacedSchedule,
    RaceRecord,
    ReplicasRecord,
)
from sparring.report.writing import write_report
from sparring.simulators.protocol import Round
from sparring.study.reader import parse_study
from sparring.study.skeleton import Skeleton
from sparring.study.space.cube import Space

SECTIONS = ["answer", "progress", "effects", "replicas", "race", "cost"]
BOX = {"x": {"low": -5, "high": 5}, "y": {"low": -5, "high": 5}}
ODD = (
    "cost [€]",
    "<b>",
    "$x$",
    "=SUM(A1)",
    "{{ 7 * 7 }}",
    "</svg><script>alert(1)</script>",
    "在庫",
)


def bowl(design):
    return (design["x"] - 1) ** 2 + design["y"]


def toy_study(**keys):
    content = {"name": "toy", "budget": 40, "objective": {"name": "cost"}, "inputs": BOX}
    return parse_study(content | keys)


class Written:
    """A run folder, filled by calls that each return it."""

    def __init__(self, folder, study):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.study = folder, study
        self.journal = Journal(folder / JOURNAL)
        bind(self.journal, identity(study) | {"--seed": 0})

    def spend(self, count, value=bowl, algorithm="ga", noise=0.1, evaluation=True, afresh=False):
        """Evaluations at random designs. A value of None is a failure."""
        first, space = len(self.journal.entries()), Space(self.study)
        rng, cost = random.Random(first), self.study.rounds if evaluation else 1
        designs = map(space.decode, space.sample([count], space.generator(first)))
        entries = [
            Entry(index, index, 0, algorithm, "search", evaluation, cost, start, index, design)
            for index, design in enumerate(designs, start=first)
            for start in [None if evaluation or afresh or not index else index - 1]
        ]
        self.journal.add_entries(entries)
        for entry in entries:
            for _ in range(cost):
                if (mean := value(entry.design)) is None:
                    paid = Round(error="Traceback:\nValueError: <i>too hot</i>")
                else:
                    paid = Round({self.study.objective.name: mean + rng.gauss(0, noise)})
                self.journal.add_round(entry, paid)
        return self

    def plan(self, *ends, **keys):
        phases = tuple(Phase("ga", end) for end in ends)
        plan = Plan(phases=phases, budget=ends[-1], shares=(("ga", ends[-1]),), **keys)
        self.journal.put(PLAN, plan)
        return self

    def fit(self, *extra_edges, source="data"):
        """One skeleton for each list of edges, which are added to the study's own."""
        skeletons = []
        for edges in extra_edges or [[]]:
            skeleton = Skeleton.declared(self.study)
            for edge in edges:
                skeleton.connect(*edge)
            skeletons.append(skeleton.completed().to_json())
        figures = {"r2": 0.91, "gp_r2": 0.62, "noise": 0.1, "weights": [1.0], "rows": 3}
        return self.add(
            ReplicasRecord(
                fingerprint="",
                unit="evaluations",
                source=source,
                notes=[],
                skeletons=skeletons,
                predicted=[1, 2, 3],
                observed=[1.1, 1.8, 3.2],
                **figures,
            )
        )

    def race(self, start=0, budget=40, author="numeric search", reason="try ga first", **keys):
        """`bo-ei` stands, and loses to a mix. Curves end at 3 for it, 2 for `ga`, 1 for the mix."""
        names = f"bo-ei:{budget}", f"ga:{budget}", f"ga:{budget - 5},bo-ei:5"
        scores = [Figure(mean=mean, error=0.01) for mean in (0.5, 0.6, 0.8)]
        spent = [*range(start + self.study.rounds, start + budget + 1, self.study.rounds)]
        attempts = [
            AttemptRecord(
                schedule=name,
                author=author if index else "baseline",
                reason=reason,
                rescaled=index == 1 and author == "llm",
                accepted=index == 2,
                score=score,
            )
            for index, (name, score) in enumerate(zip(names, scores, strict=True))
        ]
        schedules = {
            name: RacedSchedule(score=score, metrics={}, final=end, curve=[9, 5, end])
            for name, score, end in zip(names, scores, (3, 2, 1), strict=True)
        }
        low, median, high = ([v + 9 / (at - start) for at in spent] for v in (-6, -4, -2))
        record = RaceRecord(
            start=start,
            budget=budget,
            planner=author,
            standing=names[0],
            challenger=names[2],
            winner=names[2],
            validation=scores[0],
            test=scores[0],
            attempts=attempts,
            checkpoints=[start, start + budget // 2, start + budget],
            schedules=schedules,
            band=Band(spent=spent, low=low, median=median, high=high),
            **{"fallbacks": 0} | keys,
        )
        return self.add(record)

    def compare(self):
        rows = [
            ComparedSchedule(schedule=name, mean=y, sd=0, designs=[], spent=[0, 40], curve=[9, y])
            for name, y in (("pso:40", 4), ("random:40", 6))
        ]
        return self.add(ComparisonRecord(on="replicas", schedules=rows))

    def conclude(self, design=None, estimate=-4.5, history_best=None):
        entries = self.journal.entries()
        spent = sum(entry.cost for entry in entries)
        record = AnswerRecord(
            design=design or entries[0].design,
            estimate=estimate,
            interval=(estimate - 0.25, estimate + 0.25),
            schedule=f"ga:{spent}",
            spent=spent,
            confirmed_by=4,
            history_best=history_best,
        )
        return self.add(record)

    def add(self, record):
        self.journal.add_record(record)
        return self


def read(run, *optional):
    """The words of each section."""
    page = write_report(run.study, run.journal).read_text(encoding="utf-8")
    sections = re.findall(r'<section id="(\w+)">(.*?)</section>', page, re.DOTALL)
    assert [name for name, _ in sections if name not in optional] == SECTIONS
    return {
        name: " ".join(html.unescape(re.sub(r"<[^>]*>", " ", text)).split())
        for name, text in sections
    }


def whole_run(folder, study=None, value=bowl):
    run = Written(folder, study or toy_study())
    return run.fit().race().plan(40).spend(40, value).conclude()


def odd_run(folder):
    """Every name is one that some format would take for markup."""
    inputs = {name: {"low": 0, "high": 1} for name in ODD[1:]} | {"kind": {"choices": ODD}}
    study = toy_study(name=ODD[5], description=ODD[5], objective={"name": ODD[0]}, inputs=inputs)
    run = Written(folder, study).fit().race(reason=ODD[5]).plan(40)
    return run.spend(40, lambda design: design["<b>"] if design["$x$"] < 0.9 else None).conclude()
