"""The HTML templates, which escape whatever they are given."""

import jinja2

from sparring.formatting import amount, number, rough
from sparring.terminal import verdict


def template(name: str, **constants: object) -> jinja2.Template:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("sparring.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "number": _number,
        "count": "{:,}".format,
        "amount": amount,
        "rough": rough,
        "verdict": verdict,
    }
    return templates.get_template(name, globals=constants)


def _number(value: object, margin: float = 0) -> str:
    """A real to the digits that matter, and any other value as it is."""
    return number(value, margin) if isinstance(value, float) else str(value)
