"""Reading a TOML file and checking it against a model, with one clear message for the first fault."""

import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.io.textfile import read_text

MAX_MEGABYTES = 2
Model = TypeVar("Model", bound=BaseModel)
Place = Sequence[str | int]

_EXPECTED = {
    "float": "a number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text in quotes",
    "tuple": "a list in [brackets]",
    "list": "a list in [brackets]",
    "dict": "a table",
    "model": "a table",
    "datetime": "a time such as 2026-06-15T08:00:00+02:00",
    "finite": "a finite number",
}
_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_SECRET = re.compile(r"password|token|secret|authoriz|key\b|@", re.IGNORECASE)


def read_toml(path: Path) -> dict[str, object]:
    text = unicodedata.normalize("NFC", read_text(path, MAX_MEGABYTES))
    if deep := re.search(r"(?m)^[ \[]*(?:[\w-]+\.){32}", text):  # the parser's time grows with its square
        raise InputError(f"{path}: line {text.count(chr(10), 0, deep.end()) + 1}: a key is nested too deeply")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {_syntax(str(error), text.split(chr(10)))}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: a value is nested too deeply, or is too long a number") from None


def validated(model: type[Model], parsed: Mapping[str, object], path: Path) -> Model:
    """`parsed` as a `model`. A misspelt key is also a missing one, so an unknown key is named first."""
    try:
        return model.model_validate(parsed)
    except ValidationError as error:
        faults = error.errors(include_url=False)
    fault = next((fault for fault in faults if fault["type"] == "extra_forbidden"), faults[0])
    place, tables = _locate(model, parsed, fault)
    table = place[:-1] if fault["type"] in ("extra_forbidden", "missing") else place
    problem = _problem(fault, place, tables, model)
    raise InputError(": ".join(filter(None, [str(path), describe(parsed, table), problem])))


def describe(parsed: object, place: Place) -> str:
    """A place in a document as a user sees it, such as `microgrid "mg2": battery.min_soc`."""
    text, joint = "", ""
    for step in place:
        parsed = _child(parsed, step)
        if isinstance(step, str):
            text, joint = text + joint + (step if re.fullmatch(r"[\w-]{1,80}", step) else quoted(step)), "."
        elif isinstance(parsed, dict):
            ends = [parsed.get("from"), parsed.get("to")]
            name = parsed.get("name") or ("-".join(map(str, ends)) if all(ends) else None)
            text, joint = f"{text} {quoted(name) if isinstance(name, str) else step + 1}", ": "
        else:
            text, joint = f"{text} item {step + 1}", ": "
    return text


def _child(parsed: object, step: str | int) -> object:
    if isinstance(parsed, dict):
        return parsed.get(step)
    inside = isinstance(parsed, list | tuple) and isinstance(step, int) and step < len(parsed)
    return parsed[step] if inside else None  # type: ignore[index]


def _syntax(message: str, lines: list[str]) -> str:
    found = re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", message, re.DOTALL)
    cause = found[1] if found else message.removesuffix(" (at end of document)")
    number = int(found[2]) if found else len(lines)
    line = lines[number - 1].strip(" \t")
    odd = re.search(r"[\u00a0\u2000-\u200f\u2018-\u201e\u202f\u2212\u3000\uff01-\uff5e]", line)
    if odd:
        fix = f"it holds a {unicodedata.name(odd[0]).lower()}; type the plain character"
    elif re.search(r"Cannot (overwrite|declare|mutate|redefine)|Duplicate", cause):
        fix = "this key or table is given twice"
    elif re.search(r'"[^"]*\\', line):
        fix = "write / or \\\\ for a backslash"
    elif re.search(r"= *-?\d+,\d+", line):
        fix = "write numbers with a decimal point"
    elif re.search(r"= *(#|$)", line):
        fix = "the value is missing"
    elif re.search(r"= *(True|False|TRUE|FALSE)\b", line):
        fix = "write true or false in small letters"
    elif re.search(r"= *-?[\d.]+ *[^\W\d]*[a-zA-Z%]+ *(#|$)", line):
        fix = "write the number alone: its unit is in the key's name"
    elif re.search(r"= *[^\W\d]", line):
        fix = "text needs quotes"
    else:
        fix = "a line is key = value, or a [table]"
    shown = "" if _SECRET.search(line) or not line else f" in {quoted(line)}"
    return f"line {number}: not valid TOML{shown} ({cause[:1].lower()}{cause[1:120]}); {fix}"


def _tables_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and get_origin(annotation) is None and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _tables_in(inner)


def _keys(table: type[BaseModel]) -> dict[str, object]:
    further: dict[str, object] = getattr(table, "further_keys", dict)()
    return {field.alias or name: field.annotation for name, field in table.model_fields.items()} | further


def _locate(
    model: type[BaseModel], parsed: object, fault: ErrorDetails
) -> tuple[list[str | int], list[type[BaseModel]]]:
    """The fault's place without the tags of unions, and the models that its last key was looked for in."""
    place: list[str | int] = []
    tables = outer = [model]
    for k, step in enumerate(fault["loc"]):
        tagged = [
            table
            for table in tables
            if any(get_origin(own) is Literal and step in get_args(own) for own in _keys(table).values())
        ]
        absent = fault["type"] == "missing" and k == len(fault["loc"]) - 1
        if (tagged and len(tables) > 1) or (_child(parsed, step) is None and not absent):
            tables = tagged or tables
            continue
        place.append(step)
        parsed, outer = _child(parsed, step), tables
        if inner := [one for table in tables for one in _tables_in(_keys(table).get(str(step)))]:
            tables = inner
    return place, outer


def _homes(table: type[BaseModel], key: str, name: str = "") -> Iterator[str]:
    """The tables that have this key."""
    for own, annotation in _keys(table).items():
        if own == key:
            yield f"under [{name}]" if name else "at the top of the file, before the first table"
        for inner in _tables_in(annotation):
            if inner is not table:
                named = own + ".NAME" * (get_origin(annotation) is dict)
                yield from _homes(inner, key, f"{name}.{named}" if name else named)


def _problem(fault: ErrorDetails, place: Place, tables: list[type[BaseModel]], model: type[BaseModel]) -> str:
    kind, context, value = fault["type"], fault.get("ctx", {}), fault["input"]
    key = str(place[-1]) if place else ""
    keys = {own: annotation for table in tables for own, annotation in _keys(table).items()}
    if kind == "extra_forbidden":
        near, homes = suggestion(key, keys), set(_homes(model, key))
        if len(homes) == 1 or (homes and not near):
            near = f"; it belongs {min(homes)}"
        return f"unknown key {quoted(key)}{near or '; the keys here are ' + ', '.join(keys)}"
    if kind == "missing":
        if any(_tables_in(keys.get(key))):
            return f"the table {_heading(place, keys[key])} is missing"
        return "the list is too short" if key.isdigit() else f"the key {quoted(key)} is missing"
    if kind in ("value_error", "assertion_error"):
        return str(context["error"])
    if kind == "union_tag_not_found":
        return f"the key {context['discriminator'].replace(chr(39), chr(34))} is missing"
    if kind in ("literal_error", "union_tag_invalid"):
        listing = context.get("expected") or context["expected_tags"]
        wrong = context.get("tag", value)
        near = suggestion(wrong, re.findall("'([^']*)'", listing)) if isinstance(wrong, str) else ""
        return f"{_shown(wrong, key)} is not one of {listing.replace(chr(39), chr(34))}{near}"
    for bound, words in _BOUNDS.items():
        if bound in context:
            percent = (
                bound == "le" and context[bound] == 1 and isinstance(value, int | float) and 2 <= value <= 100
            )
            fix = f"; for {value:g}% write {value / 100:g}" if percent else ""
            return f"must be {words} {context[bound]:g}, not {_shown(value, key)}{fix}"
    if "max_length" in context:
        return f"is longer than the limit of {context['max_length']:,}"
    if "min_length" in context:
        return "is empty" if context["min_length"] == 1 else f"needs at least {context['min_length']} items"
    if isinstance(value, dict | list) and any(_tables_in(keys.get(key))):
        return f"must be written {_heading(place, keys[key])}"
    if expected := _EXPECTED.get(kind.partition("_")[0]):
        bare = (
            isinstance(value, str) and re.fullmatch(r"[\d.+-]+|true|false", value) and "table" not in expected
        )
        return f"must be {expected}, not {_shown(value, key)}{'; take away the quotes' if bare else ''}"
    return fault["msg"].replace("Input should", "must")


def _heading(place: Place, annotation: object) -> str:
    name = ".".join(step for step in place if isinstance(step, str))
    return f"[[{name}]]" if get_origin(annotation) in (tuple, list) else f"[{name}]"


def _shown(value: object, key: str) -> str:
    if isinstance(value, dict | list | tuple) or _SECRET.search(key):
        return "a table" if isinstance(value, dict) else "a list" if isinstance(value, list) else "this"
    return quoted(value) if isinstance(value, str) else str(value).lower()[:40]
