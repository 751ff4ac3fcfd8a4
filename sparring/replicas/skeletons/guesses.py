"""Skeletons that need no LLM: guesses from `depends_on` and the data."""

from collections.abc import Iterable, Mapping

import numpy as np

from sparring.replicas.skeletons.screening import Array, forward_select
from sparring.study.skeleton import Skeleton
from sparring.study.spec import Study

MOST_PARTS = 10
FACTORS = 2


def guess_skeletons(study: Study, columns: Mapping[str, Array]) -> list[Skeleton]:
    """From the data by variable, each `n × columns`. Some of the guesses may be equal."""
    guesses = [
        Skeleton.declared(study),
        _dense(study),
        _screened(study, columns, study.internals),
        _screened(study, columns, [*study.internals, study.objective.name]),
    ]
    if not study.internals and not study.objective.depends_on and len(study.searched) > 1:
        guesses += [_additive(study), _factored(study)]
    return [guess.completed() for guess in guesses]


def _dense(study: Study) -> Skeleton:
    """Every input acts on the objective directly, as well as through the internals."""
    skeleton = Skeleton.declared(study)
    for name in skeleton.inputs:
        skeleton.connect(name, skeleton.objective)
    return skeleton


def _screened(study: Study, columns: Mapping[str, Array], effects: Iterable[str]) -> Skeleton:
    """Each of `effects` depends on just what it is associated with, if anything."""
    skeleton = Skeleton.declared(study)
    for effect in effects:
        node = skeleton.graph.nodes[effect]
        if node["closed"]:
            continue
        causes = skeleton.inputs + (skeleton.internals if effect == skeleton.objective else ())
        reported = {name: columns[name] for name in causes if np.isfinite(columns[name]).any()}
        for cause in forward_select(columns[effect][:, 0], reported):
            skeleton.connect(cause, effect)
        node["closed"] = bool(skeleton.parents(effect))  # or it would be given the default edges
    return skeleton


def _additive(study: Study) -> Skeleton:
    """Each input, or each run of them if there are many, acts through its own hidden part."""
    skeleton = Skeleton.declared(study)
    count = len(skeleton.inputs)
    for index, name in enumerate(skeleton.inputs):
        part = f"part {index * min(count, MOST_PARTS) // count + 1}"
        skeleton.add_internal(part, "A hidden part of the objective")
        skeleton.connect(name, part)
    return skeleton


def _factored(study: Study) -> Skeleton:
    """All inputs act through a few hidden factors."""
    skeleton = Skeleton.declared(study)
    for index in range(FACTORS):
        skeleton.add_internal(f"factor {index + 1}", "A hidden blend of all the inputs")
    return skeleton
