"""Skeleton discovery: in one question, or breadth first (Zhang et al., 2025, Appendix A.1.1)."""

from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import Event
from typing import Literal

import networkx as nx

from sparring.llm.client import LLM, InvalidReply
from sparring.models.observations import Observations
from sparring.replicas.skeletons.guesses import guess_skeletons
from sparring.replicas.skeletons.questions import Interview
from sparring.replicas.skeletons.screening import Array
from sparring.seeds import derive
from sparring.study.skeleton import Skeleton
from sparring.study.space.cube import Space
from sparring.study.spec import Study

DRAWS = {"direct": 1, "breadth-first": 3}


@dataclass(frozen=True)
class Drawing:
    skeletons: list[Skeleton]
    """Complete and distinct: the LLM's first, then the guesses that they must beat."""
    source: Literal["llm", "data"]
    notes: list[str]
    """For the user."""


def draw_skeletons(
    study: Study, space: Space, data: Observations, llm: LLM | None, seed: int
) -> Drawing:
    """Several independent skeletons, all of which honour `depends_on`."""
    columns = _by_variable(study, space, data)
    guesses = _distinct(guess_skeletons(study, columns))
    if llm is None or not _open_effects(Skeleton.declared(study)):
        return Drawing(guesses, "data", [])

    abandoned, draws = Event(), DRAWS[study.discovery]
    seeds = [derive(seed, "skeleton", index) for index in range(draws)]
    interviews = [Interview(llm, study, columns, each, abandoned) for each in seeds]
    with ThreadPoolExecutor(draws) as pool:
        try:
            drawn = [each for each in pool.map(_try_to_draw, interviews) if each is not None]
        finally:  # after Ctrl-C or an outage, the other threads must not go on spending
            abandoned.set()
    if not drawn:
        note = "The LLM gave no usable skeleton, so skeletons come from `depends_on` and the data."
        return Drawing(guesses, "data", [note])

    notes = []
    if len(drawn) < draws:
        notes.append(
            f"{draws - len(drawn)} of {draws} skeletons were lost to unusable LLM replies."
        )
    if refused := [reason for _, reasons in drawn for reason in reasons]:
        notes.append(f"{len(refused)} of the LLM's edges were refused; for one, {refused[0]}.")
    return Drawing(_distinct([*(skeleton for skeleton, _ in drawn), *guesses]), "llm", notes)


def _try_to_draw(interview: Interview) -> tuple[Skeleton, list[str]] | None:
    """A skeleton, and why any edges were refused."""
    skeleton = Skeleton.declared(interview.study)
    try:
        direct = interview.study.discovery == "direct"
        refused = (_draw_whole if direct else _expand)(skeleton, interview)
    except InvalidReply:
        return None
    skeleton = skeleton.completed()
    # Where `depends_on` closes the objective, a new internal may have no way to matter.
    needed = {*nx.ancestors(skeleton.graph, skeleton.objective), *interview.study.internals}
    needed = needed.union(*(nx.ancestors(skeleton.graph, name) for name in needed))
    skeleton.graph.remove_nodes_from(set(skeleton.internals) - needed)
    return skeleton, refused


def _draw_whole(skeleton: Skeleton, interview: Interview) -> list[str]:
    internals, edges = interview.graph(skeleton, _open_effects(skeleton))
    for name, description in internals.items():
        skeleton.add_internal(name, description)
    return [reason for edge in edges if (reason := skeleton.connect(*edge))]


def _expand(skeleton: Skeleton, interview: Interview) -> list[str]:
    """The variables, and then their effects breadth first from the inputs, each variable once."""
    for name, description in interview.variables(skeleton).items():
        skeleton.add_internal(name, description)
    queue, seen = deque(skeleton.inputs), {*skeleton.inputs, skeleton.objective}
    refused = []
    while queue:
        cause = queue.popleft()
        options = [name for name in _open_effects(skeleton) if name != cause]
        for effect in interview.effects(skeleton, cause, options) if options else ():
            if reason := skeleton.connect(cause, effect):
                refused.append(reason)
        queue.extend(name for name in skeleton.graph.successors(cause) if name not in seen)
        seen.update(queue)
    return refused


def _open_effects(skeleton: Skeleton) -> list[str]:
    """The variables whose causes the study leaves to be found."""
    closed = skeleton.graph.nodes(data="closed")
    return [name for name, is_closed in closed if not is_closed and name not in skeleton.inputs]


def _by_variable(study: Study, space: Space, data: Observations) -> dict[str, Array]:
    """Each variable's data, `n × columns`, with the objective in the user's sense."""
    features = space.features(data.x.to(space.dtype))
    columns = {
        name: features[:, list(c)] for name, c in zip(space.names, space.columns, strict=True)
    }
    columns |= {name: data.internals[:, [index]] for index, name in enumerate(study.internals)}
    columns[study.objective.name] = study.objective.sign * data.y[:, None]
    return {name: values.cpu().double().numpy() for name, values in columns.items()}


def _distinct(skeletons: list[Skeleton]) -> list[Skeleton]:
    first: dict[frozenset[tuple[str, str]], Skeleton] = {}
    for skeleton in skeletons:
        first.setdefault(frozenset(skeleton.edges), skeleton)
    return list(first.values())
