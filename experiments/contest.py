"""The innovation contest of Wang and Zhang (2026), section 7: in theory, evaluated, and explored.

Without --llm-model the contestants are rule-based: they play the equilibrium. That tests the
society against the theory, and says nothing about how a language model or a person would play.
"""

import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any

from harness import parser, show, table
from rich.table import Table
from scipy.optimize import differential_evolution

from sparring import terminal
from sparring.cli.scaffold import EXAMPLES
from sparring.errors import InputError, Interrupted
from sparring.examples.contest.theory import CONTESTANTS, equilibrium, optimum
from sparring.pipeline.driver import Driver
from sparring.seeds import derive
from sparring.simulators.steady_state import independent_mean
from sparring.study.spec import Study
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver
from sparring.verbs.overrides import read_study

LIABILITIES = (0, 2, 10.5, 40, 71.95, 300)
DESIGNS = {  # entry fee, reserve, shared prize
    "High_TW": (40, 136.5, 80),
    "Medium_TW": (10.5, 30.5, 50.5),
    "Low_W": (2, 35.5, 10),
    "Low_T": (2, 4.5, 42),
    "Zero_W": (0, 36.5, 0),
    "Zero_T": (0, 0, 0),
    "theory's, at its fee": (71.95, 258.06, 111.64),
    "its explorer's": (71.95, 98.52, 55.68),
}
PAPERS_LLM = {"theory's, at its fee": 298.88, "its explorer's": 315.83}


def evaluate(driver: Driver, design: dict[str, float], contests: int) -> dict[str, Any]:
    """Section 7.3: many contests under one design, each among new contestants."""
    seeds = [derive(driver.seed, "evaluator", number) for number in range(contests)]
    keys = [f"evaluator/{[*design.values()]}/{number}" for number in range(contests)]
    rounds = driver.system.simulator.advance(None, design, seeds, keys)
    states = [paid.state for paid in rounds if paid.state]
    if len(states) < 2:
        raise InputError(f"Only {len(states)} of {contests} contests were played to the end.")
    effort = independent_mean([state["total_effort"] for state in states])
    return {
        "design": design,
        "total_effort": effort.mean,
        "margin": effort.margin,
        "equilibrium": equilibrium(**design).total_effort,
        "entry_rate": fmean(state["entrants"] for state in states) / CONTESTANTS,
        "outlay": fmean(state["outlay"] for state in states),
        "failed": contests - len(states),
    }


def best_in_equilibrium(study: Study) -> dict[str, float]:
    """What the explorer should find among rule-based contestants."""
    box = [(entry.low, entry.high) for entry in study.inputs.values()]
    found = differential_evolution(lambda x: -equilibrium(*x).total_effort, box, tol=1e-6, rng=0)
    return dict(zip(study.inputs, found.x.tolist(), strict=True))


def measure(study: Study, out: Path, contests: int, schedule: str | None) -> dict[str, Any]:
    with open_driver(Job(study, out, listen=terminal.Terminal())) as driver:
        designs = {name: dict(zip(study.inputs, x, strict=True)) for name, x in DESIGNS.items()}
        if driver.system.agents:
            calls = (len(designs) + 2) * contests * CONTESTANTS
            terminal.say(f"Besides the explorer's, the evaluator makes about {calls:,} calls.")
        answer = driver.run(schedule)  # section 7.4
        explored = {"found": answer.design, "best in equilibrium": best_in_equilibrium(study)}
        return {
            "agents": driver.system.agents.entry.model if driver.system.agents else "rule-based",
            "contests": contests,
            "closed_form": {str(limit): asdict(optimum(limit)) for limit in LIABILITIES},
            "evaluator": {name: evaluate(driver, x, contests) for name, x in designs.items()},
            "explorer": {name: evaluate(driver, x, contests) for name, x in explored.items()},
            "run": answer.model_dump(mode="json", include={"estimate", "interval", "schedule"}),
            "papers_llm": PAPERS_LLM,
        }


def tables(result: dict[str, Any]) -> Iterator[Table]:
    def rows(part: str) -> Iterator[tuple[str, ...]]:
        for name, row in result[part].items():
            yield (
                name,
                ", ".join(f"{value:.2f}" for value in row["design"].values()),
                "{total_effort:.2f} ± {margin:.2f}".format(**row),
                f"{row['equilibrium']:.2f}",
                f"{row['entry_rate']:.0%}",
                f"{row['outlay']:.1f}",
                row["failed"],
                str(PAPERS_LLM.get(name, "")),
            )

    forms = [
        (limit, f"{cutoff:.3f}", *(f"{value:.2f}" for value in rest))
        for limit, form in result["closed_form"].items()
        for cutoff, *rest in [form.values()]
    ]
    columns = ["liability", "cutoff", "reserve", "shared prize", "total effort"]
    yield table("The optimal contest, in closed form (7.1)", columns, forms)

    columns = ["design", "fee, reserve, shared prize", "total effort (95%)", "in equilibrium"]
    columns += ["enter", "sponsor's outlay", "failed", "the paper's figure, by gpt-oss-20B"]
    played = f"{result['contests']:,} contests a design, among {result['agents']} agents"
    yield table(f"The paper's designs, evaluated (7.3): {played}", columns, rows("evaluator"))
    told = "{schedule} estimated {estimate:.1f} ({interval[0]:.1f} to {interval[1]:.1f})"
    title = f"The explorer (7.4): {told.format(**result['run'])}; then {played}"
    yield table(title, columns, rows("explorer"))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument(
        "--contests", type=int, help="a design: 4000, or with a model the lab's 24"
    )
    options.add_argument("--budget", type=int, help="the explorer's, in contests")
    options.add_argument("--schedule", help="the explorer's; by default, a race chooses it")
    options.add_argument("--llm-model")
    options.add_argument("--llm-url")
    options.add_argument("--out", type=Path, help="keep the run here, so that it can be resumed")
    given = options.parse_args()
    try:
        file = EXAMPLES / "contest" / "study.toml"
        contest = read_study(file, given.budget, given.llm_model, given.llm_url)
        count = given.contests or (24 if given.llm_model else 4000)
        with TemporaryDirectory() as scratch:
            measured = measure(contest, given.out or Path(scratch), count, given.schedule)
    except (InputError, Interrupted) as error:
        sys.exit(str(error))
    show(measured, given.json, tables)
