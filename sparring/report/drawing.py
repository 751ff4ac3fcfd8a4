"""The look that the report's figures share, and their way into the page."""

import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, cycle, repeat
from typing import Any, NamedTuple

from markupsafe import Markup
from matplotlib import style
from matplotlib.figure import Figure

from sparring.journal.plan import CONFIRMATION, PILOT

INK, MUTED, FAINT, ACCENT, ALARM = "#1c2530", "#5a6572", "#e3e7ec", "#0072b2", "#b34700"
WIDTH = 9.2
"""Of the page's column, in inches."""

# Okabe and Ito's palette for colour-blind readers, then some of Tol's. Shapes differ as well.
OKABE_ITO = (ACCENT, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442")
DARK = ("#332288", "#882255", "#117733", "#aa4499")
COLOURS = (*OKABE_ITO, *DARK, "#999933", "#ddcc77")
MARKERS = "os^vPph<>*"

STYLE: dict[str, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "sparring",
    "text.parse_math": False,
    "font.size": 9,
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": "#b5bdc7",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.formatter.limits": (-4, 7),
    "grid.color": FAINT,
    "grid.linewidth": 0.6,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "legend.frameon": False,
}


class Look(NamedTuple):
    colour: str
    marker: str

    @property
    def ink(self) -> str:
        """For text on the colour."""
        return "#fff" if self.colour in (*DARK, ACCENT, INK) else "#000"


def looks(algorithms: Iterable[str]) -> dict[str, Look]:
    """A colour and a shape for each algorithm. The first have the clearest, the last are grey."""
    fixed = {PILOT: Look("#98a2ae", "o"), CONFIRMATION: Look(INK, "D")}
    names = [name for name in dict.fromkeys(algorithms) if name not in fixed]
    colours = chain(COLOURS, repeat("#c8cfd7"))
    return fixed | dict(zip(names, map(Look, colours, cycle(MARKERS)), strict=False))


@contextmanager
def house_style() -> Iterator[None]:
    """Whatever the user's own settings are, and leaving them as they were."""
    with style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Glyphs that Matplotlib lacks, a browser has.
        yield


def as_svg(figure: Figure) -> Markup:
    """An element for the page. Matplotlib has escaped its text."""
    buffer = io.StringIO()
    unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(buffer, format="svg", metadata=unsigned, transparent=True)
    document = buffer.getvalue()
    return Markup(document[document.index("<svg") :])


def label(name: object, most: int) -> str:
    """A name on one line, cut in the middle if it is long: names often differ at their ends."""
    text = " ".join(str(name).split())
    half = (most - 1) // 2
    return text if len(text) <= most else f"{text[:half]}…{text[-half:]}"
