"""Why a round fails: an agent gave no valid action, or the society's own code went wrong."""

import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from sparring.errors import Interrupted

T = TypeVar("T")

_OWN_FOLDERS = (Path(__file__).parent, Path(__file__).parents[1] / "llm")


class RoundFailed(Exception):
    """The round is charged, and the chain goes on from the state before it."""


class TooFast(RoundFailed):
    """An agent outran its speed. The society is not as stated, so the run stops."""


def guarded(what: str, function: Callable[..., T], *arguments: Any) -> T:
    """Call the user's code. Whatever it raises, an outage aside, fails the round."""
    try:
        return function(*arguments)
    except (RoundFailed, Interrupted):
        raise
    except (Exception, SystemExit) as error:
        raise crash(what, error) from None


def crash(what: str, error: BaseException) -> RoundFailed:
    """A failure that carries the traceback, from the user's first frame on."""
    frames = error.__traceback__
    while frames and Path(frames.tb_frame.f_code.co_filename).parent in _OWN_FOLDERS:
        frames = frames.tb_next
    told = "".join(traceback.format_exception(type(error), error, frames)).rstrip()
    return RoundFailed(f"{what} failed:\n{told}")
