"""Equations, parsed from text into a list of steps. Nothing is ever evaluated as code.

Python's parser gives the grammar. It never sees the user's names, so `yield` or `lambda` may be
one, and backticks quote a name that is not a single word.
"""

import ast
import math
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

from sparring.study.inputs import Choice, Range
from sparring.study.limits import MAX_EQUATION_CHARS, MAX_NESTING
from sparring.study.spec import Approximation, Study
from sparring.study.wording import listed, shown, suggestion

UNARY = ("abs", "exp", "log", "sqrt", "sigmoid", "softplus", "normal_cdf", "normal_pdf")
FUNCTIONS = ("min", "max", *UNARY)

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_LITERALS = {"true": True, "false": False, "none": None}
_NAME = r"`[^`]+`|[^\W\d]\w*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{_NAME})"
    r"""|(?P<text>"[^"]*"|'[^']*')|(?P<symbol>\*\*|[=!]=|[-+*/(),])|(?P<stray>\S)"""
)
_SIGNS = str.maketrans({"−": "-", "×": "*"})
_STRAYS = {
    "^": "Write a power as a**2.",
    "=": "Give each definition an equation of its own.",
    "<": "Switch with min, max or sigmoid.",
    ">": "Switch with min, max or sigmoid.",
}


class Step(NamedTuple):
    """A `number`, an `input`, a `constant`, a test that a choice `is` one, or an operation."""

    kind: str
    operands: tuple[int, ...] = ()
    """The positions of earlier steps."""
    name: str = ""
    value: float = 0
    """The number, or the position of the choice."""


@dataclass(frozen=True)
class Program:
    steps: tuple[Step, ...]
    defined: Mapping[str, int]
    """The step that gives each equation's value."""


class Fault(ValueError):
    """What is wrong with an approximation, and the `key` within it."""

    def __init__(self, key: tuple[str | int, ...], problem: str) -> None:
        super().__init__(problem)
        self.key = key


def parse_equations(approximation: Approximation, study: Study) -> Program:
    """Raises a `Fault` that quotes the equation."""
    outcomes = (study.objective.name, *study.internals)
    for name in approximation.constants:
        if name in study.inputs or name in outcomes:
            problem = f"{shown(name)} is already a name in the study. Rename the constant."
            raise Fault(("constants", name), problem)
    targets = {sides[0] for sides in map(_sides, approximation.equations) if sides}
    parser = _Parser(approximation.constants, study.inputs, study.internals, targets)
    for index, text in enumerate(approximation.equations):
        try:
            parser.define(text)
        except ValueError as error:
            raise Fault(("equations", index), f"in {shown(text)}, {error}") from None
    for each in study.objectives or [study.objective]:
        if each.equals and each.name not in parser.defined:
            with suppress(ValueError):  # Its internals may have no equations.
                parser.define(f"{quoted(each.name)} = {each.equals}")
    if (objective := study.objective.name) not in parser.defined:
        problem = f"the objective is not among those that are defined, {listed(parser.defined)}."
        raise Fault(("equations",), f'{problem} Add an equation "{quoted(objective)} = ...".')
    return Program(tuple(parser.steps), parser.defined)


def parse_expression(
    text: str, variables: Collection[str], inputs: Mapping[str, Range | Choice] | None = None
) -> Program:
    """A formula of inputs and of variables, which its steps call constants. Raises a ValueError."""
    if sides := _sides(text):
        raise ValueError(f"only a right-hand side belongs here. Remove {shown(sides[0] + ' =')}.")
    parser = _Parser(variables, inputs or {}, (), ())
    parser.define(f"`the formula` = {text}")
    return Program(tuple(parser.steps), parser.defined)


def quoted(name: str) -> str:
    """A name as an equation spells it."""
    return name if re.fullmatch(_NAME, name) else f"`{name}`"


class _Token(NamedTuple):
    kind: str
    text: str


class _Parser:
    """Equal steps are kept once, so a repeated term is computed once."""

    def __init__(
        self,
        constants: Collection[str],
        inputs: Mapping[str, Range | Choice],
        internals: Collection[str],
        targets: Collection[str],
    ) -> None:
        """`targets` are the names that the equations will define."""
        self._constants, self._inputs = constants, inputs
        self._internals, self._targets = internals, targets
        self.steps: dict[Step, int] = {}
        self.defined: dict[str, int] = {}

    def define(self, text: str) -> None:
        if len(text) > MAX_EQUATION_CHARS:
            raise ValueError(f"there are over {MAX_EQUATION_CHARS:,} characters. Split it.")
        if not (sides := _sides(text)):
            raise ValueError("nothing is defined. Write name = expression.")
        name, expression = sides
        if name in self.defined or name in self._inputs or name in self._constants:
            raise ValueError(f"{shown(name)} has a value already. Use a new name.")
        tree, tokens = _tree(expression)
        # Children come before their parents, with no recursion that a long sum could exhaust.
        nodes, values = [tree], dict[ast.AST, int]()
        for node in nodes:
            nodes += _operands(node)
        for node in reversed(nodes):
            values[node] = self._step(node, tuple(values[each] for each in _operands(node)), tokens)
        self.defined[name] = values[tree]

    def _add(self, step: Step) -> int:
        return self.steps.setdefault(step, len(self.steps))

    def _step(self, node: ast.AST, operands: tuple[int, ...], tokens: dict[str, _Token]) -> int:
        match node:
            case ast.Name(key):
                return self._operand(tokens[key])
            case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
                return self._add(Step(_OPERATORS[type(operator)], operands))
            case ast.UnaryOp(ast.UAdd()):
                return operands[0]
            case ast.UnaryOp(ast.USub()):
                return self._add(Step("negative", operands))
            case ast.Call(ast.Name(key), keywords=[]):
                return self._add(Step(_function(tokens[key], len(operands)), operands))
            case ast.Compare(ast.Name(key), [relation], [option]):
                test = self._test(tokens[key].text, _literal(option, tokens))
                if isinstance(relation, ast.Eq):
                    return test
                return self._add(Step("-", (self._add(Step("number", value=1)), test)))
        raise _unreadable()

    def _operand(self, token: _Token) -> int:
        name = token.text
        if token.kind == "number":
            return self._add(Step("number", value=_finite(name)))
        if token.kind == "text":
            raise ValueError(f'{shown(name)} is text. Use it to test a choice: (size == "large").')
        if name in self.defined:
            return self.defined[name]
        if name in self._constants:
            return self._add(Step("constant", name=name))
        if entry := self._inputs.get(name):
            options = entry.choices if isinstance(entry, Choice) else ()
            if not all(isinstance(option, int | float) for option in options):
                test = f"({quoted(name)} == {shown(options[0])})"
                raise ValueError(f"{shown(name)} is no number. Test it: {test} is 1 or 0.")
            return self._add(Step("input", name=name))
        if name in self._targets:
            raise ValueError(
                f"{shown(name)} is used before it is defined. Move its equation up, or if the "
                "two form a cycle, break it."
            )
        if name in self._internals:
            raise ValueError(f"{shown(name)} is an outcome. Give it an equation above this one.")
        known = [*self._inputs, *self._constants, *self.defined]
        kinds = "an input or a declared internal" if self._inputs else "a variable"
        kinds = "an input, a constant or an earlier equation" if self._targets else kinds
        problem = f"{shown(name)} is not {kinds}."
        raise ValueError(f"{problem} {suggestion(name, known)}")

    def _test(self, name: str, option: object) -> int:
        if not isinstance(entry := self._inputs.get(name), Choice):
            raise ValueError(
                f"== tests an input with choices, and {shown(name)} is none. "
                "Switch with min, max or sigmoid."
            )
        if option not in entry.choices:
            raise ValueError(
                f"{shown(name)} does not offer {shown(option)}. Use one of {listed(entry.choices)}."
            )
        return self._add(Step("is", name=name, value=entry.choices.index(option)))


def _sides(text: str) -> tuple[str, str] | None:
    found = re.fullmatch(rf"\s*({_NAME})\s*=(?!=)(.*)", text, re.DOTALL)
    return (found[1].strip("`"), found[2]) if found else None


def _tree(expression: str) -> tuple[ast.AST, dict[str, _Token]]:
    """The syntax tree, in which every leaf is the key of a token."""
    tokens, parts = {}, []
    for match in _TOKEN.finditer(expression):
        kind, text = str(match.lastgroup), match[0]
        if kind == "symbol" or text in "−×":
            parts.append(text.translate(_SIGNS))
        elif kind == "stray":
            remedy = _STRAYS.get(text, f"Use + - * / **, brackets, and {', '.join(FUNCTIONS)}.")
            raise ValueError(f"{shown(text)} has no meaning. {remedy}")
        elif text in ("and", "or", "if") and parts and parts[-1][0] in "_)":
            raise ValueError(f"there is no `{text}`. A test is 1 or 0, so add or multiply tests.")
        else:
            parts.append(f"_{len(parts)}")
            tokens[parts[-1]] = _Token(kind, text[1:-1] if text[0] in "`'\"" else text)
    too_deep = ValueError(f"terms are nested over {MAX_NESTING} deep. Split the equation.")
    if max(accumulate((part == "(") - (part == ")") for part in parts), default=0) > MAX_NESTING:
        raise too_deep
    try:
        return ast.parse(" ".join(parts), mode="eval").body, tokens
    except SyntaxError:
        raise _unreadable() from None
    except (RecursionError, MemoryError):
        raise too_deep from None


def _operands(node: ast.AST) -> list[ast.expr]:
    match node:
        case ast.BinOp(left, _, right):
            return [left, right]
        case ast.UnaryOp(_, operand):
            return [operand]
        case ast.Call(_, arguments):
            return arguments
    return []


def _function(token: _Token, count: int) -> str:
    name = token.text
    if token.kind != "name":
        raise _unreadable()
    if name not in FUNCTIONS:
        raise ValueError(
            f"{shown(name)} is not a function. Build it from {', '.join(FUNCTIONS)}, as in "
            f"log(x) / log(10); or to multiply, write {quoted(name)} * (...)."
        )
    if count != 1 if name in UNARY else count < 2:
        raise ValueError(f"{name} takes {'one value' if name in UNARY else 'two values or more'}.")
    return name


def _literal(node: ast.expr, tokens: dict[str, _Token]) -> object:
    match node:
        case ast.UnaryOp(ast.USub(), ast.Name(key)) if tokens[key].kind == "number":
            return -_finite(tokens[key].text)
        case ast.Name(key):
            kind, text = tokens[key]
            if kind == "number":
                return _finite(text)
            return _LITERALS.get(text.lower(), text) if kind == "name" else text
    raise ValueError('a test needs brackets of its own, as in 2 * (size == "large").')


def _finite(text: str) -> float:
    if math.isinf(number := float(text)):
        raise ValueError(f"{shown(text)} is beyond any float. Rescale it.")
    return number


def _unreadable() -> ValueError:
    return ValueError(
        "a sign, a term or a bracket is missing or out of place. Write it as in 2 * (a + b)**2."
    )
