"""The form in which a reply is asked for, and the way back from it.

llama.cpp enforces bounds on integers only, so there a bounded real is asked for as an integer,
under a name that says so: a `price` from 6 to 8 becomes `price_x100`, from 600 to 800.
"""

import json
import math
from decimal import Decimal
from typing import Any

from pydantic import BaseModel

from sparring.errors import InputError

Schema = dict[str, Any]

MIN_STEPS = 100
"""A real's range is cut into at least this many steps, and fewer than ten times as many."""
DEFAULT_LENGTHS = {"string": {"maxLength": 200}, "array": {"maxItems": 32}}
"""Asked of text and lists that have no limit of their own, or a small model may never stop."""

_LOWER, _UPPER = ("minimum", "exclusiveMinimum"), ("maximum", "exclusiveMaximum")
_NESTING = ("items", "prefixItems", "anyOf", "oneOf", "additionalProperties")
_NOT_SENT = ("title", "default", "examples", "discriminator", "$defs")


def schema_of(shape: type[BaseModel]) -> Schema:
    """The shape's JSON schema, with every reference inlined."""
    root = shape.model_json_schema()

    def inline(node: Any, above: tuple[str, ...]) -> Any:
        if isinstance(node, list):
            return [inline(item, above) for item in node]
        if not isinstance(node, dict):
            return node
        if name := node.get("$ref", "").rpartition("/")[2]:
            if name in above:
                raise InputError(f"{name} contains itself, so it cannot be a reply. Flatten it.")
            own = {key: value for key, value in node.items() if key != "$ref"}
            return inline(root["$defs"][name] | own, (*above, name))
        flat = {key: value for key, value in node.items() if key not in _NOT_SENT}
        flat |= {key: inline(flat[key], above) for key in _NESTING if key in flat}
        if "oneOf" in flat:
            flat["anyOf"] = flat.pop("oneOf")
        if "properties" in flat:
            flat["properties"] = {k: inline(v, above) for k, v in flat["properties"].items()}
        return flat

    return inline(root, ())


def in_integers(schema: Schema, scale: int | None = None) -> Schema:
    """The schema with its bounded reals scaled and renamed."""
    if schema.get("type") == "number" and scale:
        return _as_integer(schema, scale)
    scaled = dict(schema)
    if "items" in schema:
        scaled["items"] = in_integers(schema["items"], scale)
    if "anyOf" in schema:
        scaled["anyOf"] = [in_integers(option, scale) for option in schema["anyOf"]]
    if "properties" in schema:
        fields = schema["properties"].items()
        scaled["properties"] = {_asked_name(n, f): _scaled_field(n, f) for n, f in fields}
    return scaled


def strict(schema: Schema) -> Schema:
    """What is sent: every field required and no other, and lengths limited."""
    kind = schema.get("type", "")
    sent = dict(schema) if "enum" in schema else DEFAULT_LENGTHS.get(kind, {}) | schema
    for least, most in (("minLength", "maxLength"), ("minItems", "maxItems")):
        if least in sent and most in sent:
            sent[most] = max(sent[least], sent[most])
    if "items" in schema:
        sent["items"] = strict(schema["items"])
    if "anyOf" in schema:
        sent["anyOf"] = [strict(option) for option in schema["anyOf"]]
    if "properties" in schema:
        fields = {name: strict(field) for name, field in schema["properties"].items()}
        sent |= {"properties": fields, "required": list(fields), "additionalProperties": False}
    return sent


def sketch(schema: Schema) -> str:
    """The same form in words, for the prompt: a server may enforce a schema yet never show it."""
    if "properties" in schema:
        fields = [_sketch_field(name, field) for name, field in schema["properties"].items()]
        return "{" + ", ".join(fields) + "}"
    if "anyOf" in schema:
        return " or ".join(sketch(option) for option in schema["anyOf"])
    if "prefixItems" in schema:
        return "[" + ", ".join(sketch(item) for item in schema["prefixItems"]) + "]"
    if "enum" in schema or "const" in schema:
        values = schema.get("enum") or [schema["const"]]
        return " | ".join(json.dumps(value, ensure_ascii=False) for value in values)
    sent = strict(schema)
    match kind := sent.get("type", "value"):
        case "array":
            item = sketch(schema.get("items", {}))
            return f"[{item}, ... {sent.get('minItems', 0)} to {sent['maxItems']} items]"
        case "string":
            return f"<text, at most {sent['maxLength']} characters>"
        case _:
            words = zip((*_LOWER, *_UPPER), ("from", "above", "up to", "below"), strict=True)
            limits = [f"{word} {sent[key]}" for key, word in words if key in sent]
            return "<" + " ".join([kind, *limits]) + ">"


def restore(value: Any, schema: Schema, scale: int = 1) -> Any:
    """A reply in the shape's own names and units. One that already uses them is left as it is."""
    schema = _sole_option(schema)
    if isinstance(value, dict) and "anyOf" in schema:
        for option in schema["anyOf"]:
            if set(in_integers(option).get("properties", ())) == set(value):
                return restore(value, option)
    if isinstance(value, dict) and "properties" in schema:
        return _restore_fields(value, schema["properties"])
    if isinstance(value, list) and "items" in schema:
        return [restore(item, schema["items"], scale) for item in value]
    if isinstance(value, bool) and schema.get("type") in ("number", "integer"):
        raise ValueError(f"{json.dumps(value)} is not a number")
    if scale == 1 or value is None:
        return value
    try:
        return float(Decimal(str(value)) / scale)
    except ArithmeticError:
        raise ValueError(f"{value!r:.40} is not a number") from None


def _restore_fields(given: dict[str, Any], fields: dict[str, Schema]) -> dict[str, Any]:
    restored = dict(given)
    for name, field in fields.items():
        asked = _asked_name(name, field)
        if asked != name and asked in given and name in given:
            raise ValueError(f"give {asked} alone, without {name}")
        if asked in given:
            restored[name] = restore(restored.pop(asked), field, _scale(field) or 1)
        elif name in given:
            restored[name] = restore(given[name], field)
    return restored


def _sketch_field(name: str, field: Schema) -> str:
    note = f" ({field['description']})" if "description" in field else ""
    return f'"{name}": {sketch(field)}{note}'


def _scaled_field(name: str, field: Schema) -> Schema:
    scale = _scale(field)
    notes = [field["description"]] if "description" in field else []
    if scale and scale > 1:
        notes.append(f"{name} times {scale}")
    return in_integers(field, scale) | ({"description": "; ".join(notes)} if notes else {})


def _asked_name(name: str, field: Schema) -> str:
    scale = _scale(field) or 1
    return name if scale == 1 else f"{name}_x{scale}"


def _sole_option(schema: Schema) -> Schema:
    """An optional field's type."""
    options = [option for option in schema.get("anyOf", ()) if option.get("type") != "null"]
    return options[0] if len(options) == 1 else schema


def _scale(field: Schema) -> int | None:
    """The power of ten by which a bounded real, or a list of them, is asked for."""
    field = _sole_option(field)
    if "items" in field:
        return _scale(field["items"])
    low, high = (next((field[k] for k in keys if k in field), None) for keys in (_LOWER, _UPPER))
    if field.get("type") != "number" or "multipleOf" in field or low is None or high is None:
        return None
    width = Decimal(str(high)) - Decimal(str(low))
    return 10 ** max(0, math.ceil((MIN_STEPS / width).log10())) if width > 0 else None


def _as_integer(schema: Schema, scale: int) -> Schema:
    limit = {key: Decimal(str(schema[key])) * scale for key in (*_LOWER, *_UPPER) if key in schema}
    low = math.ceil(limit["minimum"]) if "minimum" in limit else math.floor(limit[_LOWER[1]]) + 1
    high = math.floor(limit["maximum"]) if "maximum" in limit else math.ceil(limit[_UPPER[1]]) - 1
    rest = {key: value for key, value in schema.items() if key not in limit}
    return rest | {"type": "integer", "minimum": low, "maximum": high}
