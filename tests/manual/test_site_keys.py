"""The manual's tables of keys and its TOML examples, against the settings that the code accepts."""

import re
import tomllib
from functools import cache
from pathlib import Path
from typing import Annotated, get_args, get_origin

import pytest
from pydantic import BaseModel, TypeAdapter

from gridmodel.assets.base import Asset
from gridmodel.io.sitefile import build_site
from gridmodel.settings.document import SiteDocument

DOCS = Path(__file__).parents[2] / "docs"
ASSET, FILE, LIVE = "site-file#Assets", "data#Any file", "data#Live signals"
JSON, WEATHER = "data#JSON over HTTP", "data#Solar and wind power"

# The sections whose tables hold each model's keys.
SECTIONS = {
    "SiteDocument": ["site-file#Top level"],
    "Microgrid": ["site-file#Microgrids"],
    "Tariff": ["site-file#Tariffs"],
    "Period": ["site-file#Time of use"],
    "Demand": ["site-file#Time of use"],
    "Weights": ["site-file#Objective"],
    "Renewable": [ASSET],
    "Battery": ["site-file#Batteries", ASSET],
    "Car": ["site-file#Cars", ASSET],
    "Deferrable": ["site-file#Deferrable loads", ASSET],
    "Thermal": ["site-file#Thermal stores", ASSET],
    "Genset": ["site-file#Gensets", ASSET],
    "Link": ["site-file#Links"],
    "FeederSettings": ["site-file#Feeder"],
    "Control": ["site-file#Control"],
    "ForecastSettings": ["site-file#Forecast"],
    "Location": ["site-file#Location"],
    "SeriesSettings": [FILE],
    "FileSource": ["data#One signal from a file", FILE, LIVE],
    "EntsoeSource": ["data#ENTSO-E", LIVE, "data#One signal from a file"],
    "OctopusSource": ["data#Octopus", LIVE, "data#One signal from a file"],
    "JsonSource": [JSON, LIVE, "data#One signal from a file"],
    "WeatherSource": [WEATHER, LIVE],
    "Panels": [WEATHER],
    "Turbine": [WEATHER],
    "MqttSource": ["data#MQTT", JSON, LIVE],
}
# Defaults that a row gives in words, or that differ among the models which share the row.
IN_WORDS = {
    *((model, key) for model in ("Period", "Demand") for key in ("start", "end", "days", "months")),
    *((model, "source") for model in SECTIONS if model.endswith("Source")),
    ("EntsoeSource", "base_url"),
    ("OctopusSource", "base_url"),
    ("FileSource", "file"),
    ("Battery", "name"),
    ("Renewable", "name"),
}


def models_in(annotation):
    if isinstance(annotation, type) and not get_origin(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from models_in(inner)


def fields(model):
    return {field.alias or name: field for name, field in model.model_fields.items()}


def reachable(model):
    yield model
    for field in model.model_fields.values():
        for inner in models_in(field.annotation):
            yield from reachable(inner)


# Other tests define kinds of their own.
KINDS = [k for k in Asset.kinds() if k.__module__.startswith("gridmodel.") and not k.implicit]
MODELS = {model.__name__: model for root in (SiteDocument, *KINDS) for model in reachable(root)}


@cache
def sections(page):
    text = re.sub(r"```.*?```", "", (DOCS / f"{page}.md").read_text(), flags=re.DOTALL)
    parts = re.split(r"^#+ (.*)\n", text, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def text_of(section):
    page, heading = section.split("#")
    return sections(page)[heading]


def rows(section):
    """Each key in the section's tables of keys, with its stated default, or None if there is no column."""
    found = {}
    for table in re.findall(r"^\| Key\b.*\n(?:\|.*\n)+", text_of(section), flags=re.MULTILINE):
        header, _, *body = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
        for cells in body:
            keys = re.findall(r"`([\w.]+)`", cells[0])
            default = cells[header.index("Default")] if "Default" in header else None
            each = default.split(", ") if default and literal(f"[{default}]") else []
            found |= dict(zip(keys, each if len(each) == len(keys) else [default] * len(keys), strict=True))
    return found


def literal(cell):
    """The cell's TOML value in a list, which is empty if the cell is in words."""
    try:
        return [tomllib.loads(f"value = {cell.replace('`', '')}")["value"]]
    except tomllib.TOMLDecodeError:
        return []


def is_default(cell, field):
    if cell == "required" or field.is_required():
        return cell == "required" and field.is_required()
    default = field.get_default(call_default_factory=True)
    if not (stated := literal(cell)):
        return default in (None, (), {})
    reader = TypeAdapter(Annotated[field.annotation, *field.metadata, None])
    return reader.validate_python(stated[0]) == default


@pytest.mark.parametrize("name", SECTIONS)
def test_each_key_is_in_its_section_with_the_codes_default(name):
    stated = {key: cell for section in reversed(SECTIONS[name]) for key, cell in rows(section).items()}
    page = " ".join(sections("site-file").values())
    for key, field in fields(MODELS[name]).items():
        if key not in stated:
            assert any(models_in(field.annotation)), f"{key} has no row"
            heading = rf"`\[+(\w+\.)?{key}(\.NAME)?\]+`"
            assert re.search(heading, page) or key == "device", f"the table {key} is never named"
        elif (name, key) not in IN_WORDS:
            assert is_default(stated[key], field), f"{key} is not {stated[key]} by default"


@pytest.mark.parametrize("page", ["site-file", "data", "feeders"])
def test_no_table_names_a_key_that_its_model_lacks(page):
    for section in (f"{page}#{heading}" for heading in sections(page)):
        known = {key for name, own in SECTIONS.items() if section in own for key in fields(MODELS[name])}
        assert rows(section).keys() <= known, section


def test_the_keys_of_a_charging_session_are_under_cars():
    assert all(f"`{key}`" in text_of("site-file#Cars") for key in fields(MODELS["Session"]))


@pytest.mark.parametrize("page", ["site-file", "data", "feeders"])
def test_each_example_loads_as_part_of_a_site(page, tmp_path):
    examples = re.findall(r"```toml\n(.*?)```", (DOCS / f"{page}.md").read_text(), re.DOTALL)
    assert examples
    for example in map(tomllib.loads, examples):
        site = {"format": 1, "name": "manual", "microgrid": [{"name": "house"}]} | example
        site["tariff"] = {"import_price": 0.3} | example.get("tariff", {})
        assert build_site(site, tmp_path / "site.toml").sources.keys() == example.get("signal", {}).keys()
