"""The study file's `[llm]`."""

import json
from pathlib import Path
from typing import Literal

from pydantic import Field, ValidationInfo, field_validator

from sparring.study.tables import Table, resolved
from sparring.study.values import Count, Extra, Name, Number, Url, Variable


class LLMEntry(Table):
    """A model and how to call it. `Study.llm_for` gives one that is complete."""

    model: Name = ""
    base_url: Url | None = None
    api_key_env: Variable | None = None
    timeout: Number = Field(120.0, gt=0)
    temperature: Number | None = Field(None, ge=0)
    top_p: Number | None = Field(None, gt=0, le=1)
    max_tokens: Count | None = None
    omit: tuple[Name, ...] = ()
    concurrency: Count = 8
    priority: Literal["low-first", "high-first"] | None = None
    extra: Extra = Field({})
    call_cap: Count | None = None
    token_cap: Count | None = None
    price_in: Number | None = Field(None, ge=0)
    price_out: Number | None = Field(None, ge=0)
    price_cached: Number | None = Field(None, ge=0)
    money_cap: Number | None = Field(None, gt=0)

    @field_validator("model")
    @classmethod
    def _resolve_file(cls, model: str, info: ValidationInfo) -> str:
        return str(resolved(model, info)) if model.lower().endswith(".gguf") else model

    @field_validator("omit")
    @classmethod
    def _keep_the_request(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if needed := sorted({"model", "messages", "input", "stream"} & {*names}):
            raise ValueError(f"a request cannot do without `{needed[0]}`. Remove it from the list.")
        return names

    def price(self, read: int, written: int, cached: int) -> float:
        """A million times the cost of these tokens. Those `cached` are among those `read`."""
        price_in = self.price_in or 0
        price_cached = price_in if self.price_cached is None else self.price_cached
        return (read - cached) * price_in + cached * price_cached + written * (self.price_out or 0)

    @property
    def model_name(self) -> str:
        """Without a file's folder, which may move."""
        return Path(self.model).name if self.model.lower().endswith(".gguf") else self.model

    @property
    def is_priced(self) -> bool:
        return self.price_in is not None and self.price_out is not None

    @property
    def reply_limits(self) -> str:
        """The settings that decide whether a reply is cut off."""
        return json.dumps([self.max_tokens, self.extra], sort_keys=True)


class LLMTable(LLMEntry):
    agents: LLMEntry | None = None
    planner: LLMEntry | None = None
