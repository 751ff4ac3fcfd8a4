"""The optimiser under each name that a schedule may give it, with or without further settings."""

from collections.abc import Callable

from sparring.algorithms.bayesian.optimiser import BayesianOptimiser
from sparring.algorithms.bayesian.settings import Settings
from sparring.algorithms.protocol import Problem

TEXTBOOK = "radius=1, warp=false, initial=10, priors=none"


def preset(
    settings: Settings, summary: str | None, enters: Callable[[Problem], object] = lambda _: False
) -> type[BayesianOptimiser]:
    """The optimiser with these settings. `enters` says which races it joins unasked.

    It joins none with limits or several objectives, where each rival costs a model of every goal.
    """
    members = {
        "settings": settings,
        "__doc__": summary,
        "enters": staticmethod(lambda problem: problem.goals.is_plain and enters(problem)),
        "rivals_surrogates": False,
    }
    return type("Preset", (BayesianOptimiser,), members)


def _with(text: str) -> Settings:
    return Settings().changed_by(text)[0]


PRESETS: dict[str, type[BayesianOptimiser]] = {
    "bo": BayesianOptimiser,
    "bo-ei": preset(
        _with(f"acquisition=ei, {TEXTBOOK}"),
        "Textbook Bayesian optimisation by expected improvement, over the whole space.",
        lambda problem: True,
    ),
    "bo-ucb": preset(
        _with(f"acquisition=ucb, {TEXTBOOK}"),
        "Textbook Bayesian optimisation by a confidence bound, which explores more.",
        lambda problem: problem.llm,
    ),
    "bo-pi": preset(
        _with(f"acquisition=pi, {TEXTBOOK}"),
        "Textbook Bayesian optimisation by probability of improvement, which is greedier.",
        lambda problem: problem.llm,
    ),
    "bo-trust": preset(
        _with("priors=none"),
        "The same as bo, but with no use of equations, internals or other knowledge.",
        lambda problem: problem.formulas or problem.internals,
    ),
    "bo-graph": preset(_with("priors=graph"), "The same as bo, but with no use of equations."),
    "bo-replica": preset(_with(""), "The same as bo."),
    "bo-outcomes": preset(_with(""), "The same as bo."),
}
