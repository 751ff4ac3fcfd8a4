"""What a history is made of."""

from dataclasses import dataclass, field

from sparring.study.spec import Design


@dataclass(frozen=True)
class Row:
    """One evaluation, in the user's units.

    A value of None is a failed run, unless the row holds another outcome that has a goal.
    """

    design: Design
    value: float | None
    internals: dict[str, float] = field(default_factory=dict)
