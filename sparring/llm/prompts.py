"""Prompts are Jinja templates that lie beside the code that fills them."""

from functools import cache

import jinja2


def render(package: str | None, template: str, /, **values: object) -> str:
    """Fill a template of the caller's `__package__`. Values stay text: none is read as Jinja."""
    assert package, "templates are found through a package"
    return _templates(package).get_template(template).render(values).strip()


@cache
def _templates(package: str) -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader(package, ""),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
