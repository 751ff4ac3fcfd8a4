"""The optimiser's settings, and how a schedule writes them: `bo(acquisition=ucb, radius=1)`."""

import re
from dataclasses import replace
from typing import Annotated, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from sparring.algorithms.bayesian.acquisitions import ACQUISITIONS, VARIABLES
from sparring.algorithms.modelling import TUNED, ModelSettings
from sparring.algorithms.protocol import Knowledge
from sparring.models.gp.kernel import Hyperprior
from sparring.study.equations import parse_expression
from sparring.study.wording import listed, shown, suggestion

Share = Annotated[float, Field(ge=0, le=1)]

_SETTING = re.compile(r"""\s*(\w+)\s*=\s*("[^"]*"|'[^']*'|[^\s,"']+)\s*(?:,|$)""")


class Settings(BaseModel):
    """The defaults are those that `experiments/benchmarks/tuning.py` chose."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    acquisition: str = "auto"
    """The name of an acquisition function, or a formula to minimise."""
    optimism: float = Field(default=1.0, gt=0, le=100)
    """The factor on the standard deviations that the acquisition sees."""
    radius: float = Field(default=0.4, gt=0, le=1)
    """How far the region reaches from the best designs, as a share of each range."""
    explore: Share = 0.0
    """The share of proposals that may go anywhere."""
    greedy: Share = 0.0
    """The share of proposals that try the model's own optimum."""
    repeat: Share = 0.0
    """The share of proposals that run the best design again."""
    initial: int = Field(default=6, ge=1)
    """The most random designs to try before the model is used."""
    bowl: float = Field(default=0.0, ge=0, le=100)
    """How much an objective is expected to rise towards the bounds."""
    warp: bool = True
    """Whether skewed outcomes may be modelled on a logarithmic scale."""
    priors: Literal["all", "equations", "graph", "none"] = "all"
    hyperprior: Hyperprior = TUNED
    """No schedule can set this one."""

    @field_validator("acquisition")
    @classmethod
    def _is_known(cls, text: str) -> str:
        if text not in ACQUISITIONS:
            parse_expression(text, VARIABLES)
        return text

    @property
    def model(self) -> ModelSettings:
        bends = self.hyperprior.bends[: None if self.warp else 1]
        hyperprior = replace(self.hyperprior, bowl=self.bowl, bends=bends)
        knowledge = tuple(each for each in get_args(Knowledge) if self.priors in (each, "all"))
        return ModelSettings(knowledge, hyperprior, optimistic=True)

    def changed_by(self, text: str) -> tuple[Self, str]:
        """The settings as `radius=1, warp=false` changes them, and the usual spelling of that.

        Raises a ValueError that says what is wrong with the text.
        """
        given = _pairs(text)
        try:
            settings = self.model_validate(vars(self) | given)
        except ValidationError as error:
            fault = error.errors()[0]
            [key], reason = fault["loc"], fault["msg"].removeprefix("Value error, ").rstrip(".")
            raise ValueError(f"{key}={given[str(key)]}: {reason[0].lower()}{reason[1:]}") from None
        spelt = (f"{key}={_spelt(key, getattr(settings, key))}" for key in NAMES if key in given)
        return settings, ", ".join(spelt)


NAMES = [name for name in Settings.model_fields if name != "hyperprior"]


def _pairs(text: str) -> dict[str, str]:
    if _SETTING.sub("", text).strip():
        raise ValueError('write settings as in bo(radius=1, acquisition="mean - 2 * sd")')
    pairs: dict[str, str] = {}
    for key, value in _SETTING.findall(text):
        if (key := key.lower()) not in NAMES:
            raise ValueError(f"there is no setting {shown(key)}. {suggestion(key, NAMES)}"[:-1])
        if key in pairs:
            raise ValueError(f"{key} is set twice")
        quoted = value[0] in "\"'"
        pairs[key] = " ".join(value[1:-1].split()) if quoted else value.lower()
        if key == "acquisition" and not quoted and pairs[key] not in ACQUISITIONS:
            choices = f"{listed(ACQUISITIONS)}, or a formula in quotes"
            raise ValueError(f"there is no acquisition {shown(value)}. Use one of {choices}")
    return pairs


def _spelt(key: str, value: object) -> str:
    is_formula = key == "acquisition" and value not in ACQUISITIONS
    return f'"{value}"' if is_formula else str(value).lower().removesuffix(".0")
