"""What makes a study unsound although each of its values is well formed."""

from graphlib import CycleError, TopologicalSorter

from sparring.study.designs import feasible_design
from sparring.study.equations import Fault, parse_equations
from sparring.study.source import Key
from sparring.study.space.constraints import constraints_of
from sparring.study.spec import ROLES, SIMULATORS, Study
from sparring.study.wording import listed, shown, suggestion

_KIND_OF_OPTION = {"cost": "step", "rounds": "step", "replications": "simopt"}


def check_study(study: Study) -> None:
    """Raise an `InputError` for the first fault."""
    _check_names(study)
    _check_causes(study)
    _check_cycles(study)
    _check_simulator(study)
    _check_llm(study)
    if not study.searched:
        problem = "every input is a constant. Give one a range or several choices to search."
        raise study.error(("inputs",), problem)
    _check_constraints(study)
    _check_knowledge(study)


def _check_names(study: Study) -> None:
    places: list[tuple[str, Key]] = [
        *((name, ("inputs", name)) for name in study.inputs),
        *((name, ("internals", name)) for name in study.internals),
        (study.objective.name, ("objective", "name")),
    ]
    seen: dict[str, Key] = {}
    for name, key in places:
        if name.strip() in seen:
            table = seen[name.strip()][0]
            raise study.error(key, f"{shown(name)} is already a name in `[{table}]`. Rename one.")
        seen[name.strip()] = key


def _check_causes(study: Study) -> None:
    known = [*study.inputs, *study.internals]
    effects: dict[Key, tuple[str, ...] | None] = {
        ("internals", name): entry.depends_on for name, entry in study.internals.items()
    }
    effects["objective",] = study.objective.depends_on
    for table, causes in effects.items():
        key = (*table, "depends_on")
        if causes == ():
            raise study.error(key, "this is empty. Name a cause, or leave the key out.")
        for index, cause in enumerate(causes or ()):
            if cause == study.objective.name:
                raise study.error((*key, index), "nothing can depend on the objective. Remove it.")
            if cause not in known:
                problem = f"{shown(cause)} is not an input or an internal."
                raise study.error((*key, index), f"{problem} {suggestion(cause, known)}")


def _check_cycles(study: Study) -> None:
    causes = {name: entry.depends_on or () for name, entry in study.internals.items()}
    try:
        TopologicalSorter(causes).prepare()
    except CycleError as error:
        cycle = error.args[1]
        raise study.error(
            ("internals", cycle[0], "depends_on"),
            f"these form a cycle: {' -> '.join(map(shown, cycle))}. Remove one of the links.",
        ) from None


def _check_simulator(study: Study) -> None:
    if (entry := study.simulator) is None:
        return
    kinds = [kind for kind in SIMULATORS if getattr(entry, kind) is not None]
    if not kinds:
        raise study.error(
            ("simulator",), f"no simulator is named. Add one of {listed(SIMULATORS)}."
        )
    if len(kinds) > 1:
        problem = f"a study has one simulator, and this names {listed(kinds)}. Keep one."
        raise study.error(("simulator", kinds[1]), problem)
    for option, kind in _KIND_OF_OPTION.items():
        if getattr(entry, option) is not None and kind != kinds[0]:
            problem = f"this goes with {kind}, and not with {kinds[0]}. Remove it."
            raise study.error(("simulator", option), problem)


def _check_llm(study: Study) -> None:
    if study.llm and not (study.llm_for("agents") or study.llm_for("planner")):
        raise study.error(("llm",), 'no model is named. Add `model = "..."`, or remove `[llm]`.')
    if study.simulator and study.simulator.llm:
        if study.simulator.simopt:
            raise study.error(("simulator", "llm"), "a SimOpt problem calls no model. Remove this.")
        if not study.llm_for("agents"):
            problem = 'the gateway needs a model to call. Add `[llm]` with `model = "..."`.'
            raise study.error(("simulator", "llm"), problem)
    for role in ROLES:
        if (entry := study.llm_for(role)) and not entry.is_priced:
            for key in ("price_in", "price_out", "price_cached", "money_cap"):
                if getattr(entry, key) is not None:
                    own = getattr(getattr(study.llm, role), key, None) is not None
                    raise study.error(
                        ("llm", role, key) if own else ("llm", key),
                        f"this needs both price_in and price_out for the {role}, each for a "
                        "million tokens. Add what is missing; a free model's are 0.",
                    )


def _check_constraints(study: Study) -> None:
    if constraints := constraints_of(study):
        # SciPy is slow to import, and most studies have no constraints.
        from sparring.study.space.polytope import check_satisfiable

        check_satisfiable(study, constraints)


def _check_knowledge(study: Study) -> None:
    for index, design in enumerate(study.start):
        try:
            feasible_design(design, study)
        except ValueError as error:
            raise study.error(("start", index), f"in design {index + 1}, {error}") from None
    for index, approximation in enumerate(study.approximations):
        try:
            parse_equations(approximation, study)
        except Fault as fault:
            raise study.error(("approximations", index, *fault.key), str(fault)) from None
