"""Linear constraints, parsed from text into exact fractions. Nothing is ever evaluated as code."""

import re
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction

from sparring.study.inputs import Choice, Range
from sparring.study.limits import MAX_CONSTRAINT_CHARS, MAX_NESTING, MAX_REAL, MIN_REAL
from sparring.study.spec import Study
from sparring.study.values import exact
from sparring.study.wording import shown, suggestion

_Sum = dict[str, Fraction]
"""The coefficient of each input. The constant term is under the empty name."""

_SIGNS = str.maketrans({"≤": "<=", "≥": ">=", "−": "-", "×": "*"})
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3}(?!\d))?", re.ASCII)
_SYMBOL = re.compile(r"[<>=!]=|[-+*/()<>=≤≥−×]")


@dataclass(frozen=True)
class Constraint:
    """Σ coefficient × variable ≤ bound, or = bound. Constant inputs are folded into the bound."""

    coefficients: dict[str, Fraction]
    bound: Fraction
    equality: bool
    index: int = 0
    """Its position among the study's constraints."""

    def excess(self, design: Mapping[str, float]) -> Fraction:
        """By how much the design breaks the constraint, exactly: 0 if it meets it."""
        over = sum(c * exact(design[name]) for name, c in self.coefficients.items()) - self.bound
        return abs(over) if self.equality else max(over, Fraction(0))

    def nearly_met(self, design: Mapping[str, float]) -> bool:
        """Whether the design meets the constraint, but for rounding in the 12th digit."""
        terms = [float(c) * design[name] for name, c in self.coefficients.items()]
        over = sum(terms) - float(self.bound)
        return (abs(over) if self.equality else over) <= 1e-12 * sum(map(abs, terms))


def constraints_of(study: Study) -> list[Constraint]:
    """Those on inputs, which every design meets; or an `InputError` on the line of a faulty one."""
    return [each for each in _all_of(study) if each.coefficients.keys() <= study.inputs.keys()]


def limits_of(study: Study) -> list[Constraint]:
    """The constraints on outcomes, which their means at the answer meet."""
    return [each for each in _all_of(study) if each.coefficients.keys() - study.inputs.keys()]


def _all_of(study: Study) -> Iterator[Constraint]:
    outcomes = dict.fromkeys((study.objective.name, *study.internals), Range(low=0, high=1))
    for index, text in enumerate(study.constraints):
        try:
            constraint = _parse(text, study.inputs | outcomes)
            if limited := [name for name in constraint.coefficients if name in outcomes]:
                _check_limit(constraint, limited)
        except ValueError as error:
            raise study.error(("constraints", index), f"in {shown(text)}, {error}") from None
        yield replace(constraint, index=index)


def _check_limit(constraint: Constraint, outcomes: list[str]) -> None:
    if inputs := [name for name in constraint.coefficients if name not in outcomes]:
        raise ValueError(
            f"{shown(inputs[0])} is an input and {shown(outcomes[0])} an outcome. Have the "
            "simulator report their sum as an internal, and limit that."
        )
    if constraint.equality:
        raise ValueError("a mean cannot be held to an exact value. Use <= or >=.")


def _parse(text: str, inputs: Mapping[str, Range | Choice]) -> Constraint:
    if len(text) > MAX_CONSTRAINT_CHARS:
        raise ValueError(f"there are over {MAX_CONSTRAINT_CHARS:,} characters. Shorten it.")
    tokens = deque([*_tokens(text, inputs), ""])
    left = _sum(tokens, 0)
    relation = tokens.popleft()
    if relation in ("<", ">", "=", "!=", ""):
        raise ValueError("the two sides must be compared with <=, >= or ==. Use one of these.")
    if relation not in ("<=", ">=", "=="):
        raise _unexpected(relation)
    right = _sum(tokens, 0)
    if tokens[0] in ("<=", ">=", "==", "<", ">"):
        raise ValueError("there is more than one comparison. Write a constraint for each.")
    if tokens[0] != "":
        raise _unexpected(tokens[0])
    terms = _added(right, left, -1) if relation == ">=" else _added(left, right, -1)
    bound = -terms.pop("", Fraction(0))
    return Constraint({name: c for name, c in terms.items() if c}, bound, relation == "==")


def _tokens(text: str, inputs: Mapping[str, Range | Choice]) -> Iterator[str | _Sum]:
    """Symbols, and operands as sums. A name may hold anything, so the longest match wins."""
    names = sorted(inputs, key=len, reverse=True)
    name = re.compile("|".join(rf"{re.escape(n)}(?!(?<=\w)\w)" for n in names))
    while text := text.lstrip():
        matches = [m for kind in (_NUMBER, _SYMBOL, name) if (m := kind.match(text))]
        if not matches:
            word = re.split(r"(?<=.)[^\w.]", text, maxsplit=1)[0]
            if not word[0].isalpha() and word[0] != "_":
                raise ValueError(
                    f"{shown(word[0])} has no meaning. Use + - * / ( ), names without quotes, "
                    "and numbers such as 1200.5."
                )
            remedy = f"{suggestion(word, inputs)} To limit an outcome, list it in `[internals]`."
            raise ValueError(f"{shown(word)} is not an input. {remedy}")
        match = max(matches, key=lambda m: m.end())
        if match.re is name:
            yield _operand(match[0], inputs[match[0]])
        elif match.re is _NUMBER:
            yield _scaled({"": Fraction(match[0])}, Fraction(1))
        else:
            yield match[0].translate(_SIGNS)
        text = text[match.end() :]


def _operand(name: str, entry: Range | Choice) -> _Sum:
    if type(entry.constant) in (int, float):
        return {"": exact(entry.constant or 0)}
    if isinstance(entry, Choice):
        raise ValueError(f"{shown(name)} is a choice. Constrain only inputs with low and high.")
    return {name: Fraction(1)}


def _sum(tokens: deque[str | _Sum], depth: int) -> _Sum:
    total = _product(tokens, depth)
    while tokens[0] in ("+", "-"):
        sign = 1 if tokens.popleft() == "+" else -1
        total = _added(total, _product(tokens, depth), sign)
    return total


def _product(tokens: deque[str | _Sum], depth: int) -> _Sum:
    total = _factor(tokens, depth)
    while tokens[0] in ("*", "/"):
        divide = tokens.popleft() == "/"
        other = _factor(tokens, depth)
        if any(other) and (divide or any(total)):
            raise ValueError("a term is not linear. Multiply or divide inputs only by numbers.")
        if any(other):
            total, other = other, total
        if divide and not other[""]:
            raise ValueError("there is a division by zero. Change the divisor.")
        total = _scaled(total, 1 / other[""] if divide else other[""])
    return total


def _factor(tokens: deque[str | _Sum], depth: int) -> _Sum:
    if depth > MAX_NESTING:
        raise ValueError(f"terms are nested over {MAX_NESTING} deep. Simplify them.")
    token = tokens.popleft()
    if isinstance(token, dict):
        return token
    if token in ("+", "-"):
        return _added({}, _factor(tokens, depth + 1), 1 if token == "+" else -1)
    if token != "(":
        place = f"before {shown(token)}" if token else "at the end"
        raise ValueError(f"a name or a number is missing {place}. Write a sum such as 2*a + b.")
    inside = _sum(tokens, depth + 1)
    if tokens.popleft() != ")":
        raise ValueError("a bracket is left open. Close it after its last term.")
    return inside


def _unexpected(token: str | _Sum) -> ValueError:
    if token == ")":
        return ValueError("a bracket closes that was never opened. Remove it.")
    return ValueError("two terms have no sign between them. Add one, as in 2*a + b.")


def _added(left: _Sum, right: _Sum, sign: int) -> _Sum:
    return left | {name: left.get(name, 0) + sign * c for name, c in right.items()}


def _scaled(terms: _Sum, factor: Fraction) -> _Sum:
    scaled = {name: c * factor for name, c in terms.items()}
    if any(c and not MIN_REAL <= abs(c) <= MAX_REAL for c in scaled.values()):
        raise ValueError(f"a number is beyond {MIN_REAL:g} to {MAX_REAL:g} in size. Rescale it.")
    return scaled
