from typing import Annotated, Literal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel, Field, create_model

from sparring.errors import InputError
from sparring.llm.parsing import parse
from sparring.llm.schemas import in_integers, schema_of, sketch, strict


class Bid(BaseModel):
    price: float = Field(ge=6, le=8)
    note: str = ""


class Plan(BaseModel):
    title: Literal["a", "b"] = "a"
    bids: list[Bid] = Field(max_length=2)
    shares: list[Annotated[float, Field(gt=0, lt=1)]]
    spare: Bid | None = None


def read(text, shape=Bid):
    return parse(text, shape, schema_of(shape))


@pytest.mark.parametrize(
    ("text", "repaired"),
    [
        (' {"price_x100": 650}\n', False),
        ('{"price": 6.5}', False),
        ('{"price": 6.5, "note": "</think> {"}', False),
        ('{"price": "6.5"}', True),
        ('```json\n{"price_x100": 650}\n```', True),
        ('Well, {thinking} aloud: {"price": 6.5}. Again: {"price": 6.5}', True),
        ('<think>Perhaps {"price": 7}</think>{"price": 6.5}', True),
        ('Perhaps {"price": 7}</think>{"price": 6.5}', True),
        ('{"price": 7} is too much.</think>{"price": 6.5}', True),
    ],
)
def test_what_has_one_meaning_is_read(text, repaired):
    bid, was_repaired = read(text)
    assert (bid.price, was_repaired) == (6.5, repaired)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("Six and a half", "no JSON object"),
        ('<think>Perhaps {"price": 7}', "no JSON object"),
        ('{"price": 6.5} or {"price": 7}', "several"),
        ('{"old": {"price": 6.5}, "new": {"pri', "broken"),
        ('{"price": 6.5, "price": 7}', "twice"),
        ('{"price": 6.5, "price_x100": 700}', "alone"),
        ('{"price_x100": 801}', "less than or equal to 8, not 8.01"),
        ('{"price_x100": 7}', "greater than or equal to 6"),
        ('{"price_x100": "dear"}', "not a number"),
        ('{"price": true}', "not a number"),
        ('{"price": NaN}', "finite"),
        ('{"price": 1e999}', "finite"),
        ('{"price": 7, "note": "\\ud800"}', "surrogate"),
        ("{}", "price: Field required"),
        pytest.param('{"a":' * 20_000, "too deeply", id="deep"),
    ],
)
def test_anything_else_is_refused_with_the_reason(text, fault):
    with pytest.raises(ValueError, match=fault):
        read(text)


def test_the_schema_is_strict_inlined_and_bounded_throughout():
    def exactly(**fields):
        closed = {"required": list(fields), "additionalProperties": False}
        return {"type": "object", "properties": fields} | closed

    def about(name):
        return {"description": f"{name} times 100"}

    bid = exactly(
        price_x100={"type": "integer", "minimum": 600, "maximum": 800} | about("price"),
        note={"type": "string", "maxLength": 200},
    )
    share = {"type": "integer", "minimum": 1, "maximum": 99}
    assert strict(in_integers(schema_of(Plan))) == exactly(
        title={"type": "string", "enum": ["a", "b"]},
        bids={"type": "array", "items": bid, "maxItems": 2},
        shares_x100={"type": "array", "items": share, "maxItems": 32} | about("shares"),
        spare={"anyOf": [bid, {"type": "null"}]},
    )


def test_nested_reals_come_back_in_their_own_units():
    text = '{"bids": [{"price_x100": 601}], "shares_x100": [7], "spare": {"price_x100": 800}}'
    assert read(text, Plan)[0] == Plan(bids=[Bid(price=6.01)], shares=[0.07], spare=Bid(price=8))


def test_the_prompt_explains_the_scale():
    assert sketch(in_integers(schema_of(Bid))) == (
        '{"price_x100": <integer from 600 up to 800> (price times 100), '
        '"note": <text, at most 200 characters>}'
    )


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(low=st.floats(-1e6, 1e6), width=st.floats(1e-6, 1e6))
def test_both_ends_of_the_integer_range_are_valid_and_near_the_bounds(low, width):
    shape = create_model("Shape", x=(float, Field(ge=low, le=low + width)))
    ((name, asked),) = strict(in_integers(schema_of(shape)))["properties"].items()
    for end, bound in [("minimum", low), ("maximum", low + width)]:
        value = read(f'{{"{name}": {asked[end]}}}', shape)[0].x
        assert value == pytest.approx(bound, abs=width / 99)


def test_a_shape_that_contains_itself_is_refused():
    class Tree(BaseModel):
        branches: list["Tree"]

    with pytest.raises(InputError, match="Tree contains itself"):
        schema_of(Tree)
