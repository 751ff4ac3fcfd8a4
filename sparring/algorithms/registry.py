"""Every algorithm, by the name that a schedule calls it."""

import difflib

from sparring.algorithms.bayesian.presets import PRESETS, preset
from sparring.algorithms.custom.adapter import adapter
from sparring.algorithms.gradient.mtl import MultiTrajectory, ResidualMultiTrajectory
from sparring.algorithms.gradient.otl import OnTrajectory, ResidualOnTrajectory
from sparring.algorithms.gradient.otl_guided import GuidedOnTrajectory
from sparring.algorithms.gradient.otl_lookahead import LookaheadOnTrajectory
from sparring.algorithms.llm.designer import LLMDesigner
from sparring.algorithms.llm.solver import LLMSolver, ReasoningLLMSolver
from sparring.algorithms.population.ga import GeneticAlgorithm
from sparring.algorithms.population.pso import ParticleSwarm
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.algorithms.random import RandomSearch
from sparring.algorithms.society.algorithm import SurrogateSearch

ALGORITHMS: dict[str, type[BatchAlgorithm]] = {
    "random": RandomSearch,
    **PRESETS,
    "ga": GeneticAlgorithm,
    "pso": ParticleSwarm,
    "otl": OnTrajectory,
    "otl-guided": GuidedOnTrajectory,
    "otl-residual": ResidualOnTrajectory,
    "otl-lookahead": LookaheadOnTrajectory,
    "mtl": MultiTrajectory,
    "mtl-residual": ResidualMultiTrajectory,
    "surrogates": SurrogateSearch,
    "llm-solver": LLMSolver,
    "llm-solver-cot": ReasoningLLMSolver,
    "llm-designer": LLMDesigner,
}


def algorithms(problem: Problem) -> dict[str, type[BatchAlgorithm]]:
    """Every algorithm that a schedule for this problem may name: the package's, then the user's."""
    own = problem.study.algorithms if problem.study else {}
    return ALGORITHMS | {name: adapter(name) for name in own}


def algorithm(name: str) -> type[BatchAlgorithm]:
    """The algorithm of a phase as a schedule holds it, with any settings."""
    base, _, text = name.removesuffix(")").partition("(")
    if text and base in PRESETS:
        return preset(PRESETS[base].settings.changed_by(text)[0], PRESETS[base].__doc__)
    return ALGORITHMS.get(name) or adapter(name)


def spelling(text: str, problem: Problem) -> str:
    """A user's text for an algorithm, as a schedule holds it. Raises a ValueError if it is none."""
    name, bracket, settings = text.strip().partition("(")
    if (name := name.strip().lower()) not in (known := algorithms(problem)):
        near = difflib.get_close_matches(name, known, n=1)
        hint = f"did you mean {near[0]}? " if near else ""
        raise ValueError(f"no algorithm is called {name!r}; {hint}There are {', '.join(known)}")
    if objection := known[name].objection(problem):
        raise ValueError(f"{name} cannot serve this study: {objection}")
    if not bracket:
        return name
    if name not in PRESETS:
        raise ValueError(f"{name} has no settings; only bo and its presets do")
    if not settings.endswith(")"):
        raise ValueError(f"the settings of {name} must end with a bracket, as in bo(radius=1):50")
    spelt = PRESETS[name].settings.changed_by(settings[:-1])[1]
    return f"{name}({spelt})" if spelt else name
