"""A study file with a command's own settings laid over it."""

from pathlib import Path

from pydantic import ValidationError

from sparring.errors import InputError
from sparring.study.llm import LLMEntry, LLMTable
from sparring.study.reader import load_study
from sparring.study.spec import Study


def read_study(
    path: Path, budget: int | None = None, llm_model: str | None = None, llm_url: str | None = None
) -> Study:
    study = load_study(path)
    if budget is not None:
        if isinstance(budget, bool) or not isinstance(budget, int) or budget < 1:
            raise InputError(f"budget: {budget!r} is not a whole number of 1 or more.")
        study = study.model_copy(update={"budget": budget})
    if llm_model or llm_url:
        study = study.model_copy(
            update={"llm": _llm(study.llm or LLMTable.model_construct(), llm_model, llm_url)}
        )
        if not (study.llm_for("planner") or study.llm_for("agents")):
            raise InputError("--llm-url needs a model. Name it with --llm-model.")
    return study


def _llm(table: LLMTable, model: str | None, url: str | None) -> LLMTable:
    """The table, with the flags overriding every role."""
    given = {key: value for key, value in {"model": model, "base_url": url}.items() if value}
    try:
        update = LLMEntry.model_validate(given).model_dump(exclude_unset=True)
    except ValidationError as error:
        [fault, *_] = error.errors()
        flag = "--llm-model" if fault["loc"] == ("model",) else "--llm-url"
        raise InputError(f"{flag}: {fault['msg'].removeprefix('Value error, ')}") from None
    roles = {"agents": table.agents, "planner": table.planner}
    changed = {role: entry.model_copy(update=update) for role, entry in roles.items() if entry}
    return table.model_copy(update=update | changed)
