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
DEVICE, MAPPING, BROKER = "devices#Devices", "devices#Keys of any mapping", "interfaces#The broker"
SUNSPEC, MODBUS, MAPPED = "devices#SunSpec", "devices#Modbus", "devices#Keys for MQTT"

# These sections may also give a key in a sentence or an example.
DEVICE_SECTIONS = {
    "NativeDevice": [DEVICE],
    "SunSpecDevice": [SUNSPEC, DEVICE],
    "SunSpecMeter": [SUNSPEC],
    "ModbusDevice": [MODBUS, SUNSPEC, DEVICE],
    "RegisterReading": [MODBUS, MAPPING],
    "RegisterCommand": [MODBUS, MAPPING],
    "ByDirection": [MODBUS],
    "Requirement": [MODBUS],
    "OcppSettings": ["devices#OCPP"],
    "OcppDevice": ["devices#OCPP", DEVICE],
    "MappedDevice": ["devices#Mapped MQTT", DEVICE],
    "MappedReading": [MAPPED, MAPPING],
    "MappedCommand": [MAPPED, MAPPING],
    "VictronDevice": ["devices#Victron", DEVICE],
    "PluginDevice": ["devices#Plug-ins", DEVICE],
    "BrokerSettings": [BROKER],
    "MqttSettings": [BROKER, "interfaces#Home Assistant"],
    "HomeAssistant": ["interfaces#Home Assistant"],
}
# How a row with several defaults names an adapter.
ADAPTERS = {
    "NativeDevice": "native",
    "SunSpecDevice": "modbus|sunspec",
    "ModbusDevice": "modbus",
    "OcppDevice": "ocpp",
    "MappedDevice": "mapped",
    "VictronDevice": "victron",
    "PluginDevice": "plug-in",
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
    ("SunSpecDevice", "meter"),
    *(("SunSpecMeter", key) for key in ("host", "port", "unit_id")),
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
    text = (DOCS / f"{page}.md").read_text()
    text = re.sub(r"```.*?```", lambda block: block[0].replace("\n#", "\n #"), text, flags=re.DOTALL)
    parts = re.split(r"^#+ (.*)\n", text, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def text_of(section):
    page, heading = section.split("#")
    return sections(page)[heading]


def rows(section):
    """Each key in the section's tables of keys, with its stated default, if it has one."""
    found = {}
    for table in re.findall(r"^\| (?:\S+ key|Key) \|.*\n(?:\|.*\n)+", text_of(section), flags=re.MULTILINE):
        header, _, *body = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
        for cells in body:
            keys = re.findall(r"`([\w.]+)`", cells[0])
            default = cells[header.index("Default")] if "Default" in header else None
            each = (default or "").split(", ")
            found |= dict(zip(keys, each if len(each) == len(keys) else [default] * len(keys), strict=True))
    return found


def literal(cell):
    """The cell's TOML value in a list, which is empty if the cell is in words."""
    try:
        return [tomllib.loads(f"value = {cell.replace('`', '')}")["value"]]
    except tomllib.TOMLDecodeError:
        return []


def clause_for(name, cell):
    """Of a cell such as "90; Victron and Modbus 20", the default that holds for this model."""
    usual, *others = cell.split("; ")
    for clause in others:
        if re.search(ADAPTERS[name], clause, re.IGNORECASE):
            return re.search(r"\d+|true|false|unlimited", clause)[0]
    return usual


def is_default(cell, field):
    if cell == "required" or field.is_required():
        return cell == "required" and field.is_required()
    default = field.get_default(call_default_factory=True)
    if not (stated := literal(cell)):
        return default in (None, (), {}) or cell == f"`{default}`"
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


@pytest.mark.parametrize("name", DEVICE_SECTIONS)
def test_each_device_key_is_in_its_section_and_any_default_is_the_codes(name):
    own = DEVICE_SECTIONS[name]
    stated = {key: cell for section in reversed(own) for key, cell in rows(section).items()}
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", " ".join(map(text_of, own)), re.DOTALL))
    for key, field in fields(MODELS[name]).items():
        assert re.search(rf"\b{key}\b", code), f"{key} is never named"
        if stated.get(key) and (name, key) not in IN_WORDS:
            assert is_default(clause_for(name, stated[key]), field), f"{key} is not {stated[key]} by default"


def test_every_table_of_the_site_file_has_a_section():
    assert MODELS.keys() == {*SECTIONS, *DEVICE_SECTIONS, "Session"}


@pytest.mark.parametrize("page", ["site-file", "data", "feeders", "devices", "interfaces"])
def test_no_table_names_a_key_that_its_model_lacks(page):
    for section in (f"{page}#{heading}" for heading in sections(page)):
        models = [MODELS[name] for name, own in (SECTIONS | DEVICE_SECTIONS).items() if section in own]
        known = {key for model in models for key in fields(model)}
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
