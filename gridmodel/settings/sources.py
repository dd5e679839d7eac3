"""`[signal.NAME]`: where a signal comes from."""

import math
import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, ClassVar, Literal, Self
from urllib.parse import urlsplit
from zoneinfo import available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from gridmodel.errors import quoted, suggestion
from gridmodel.settings.base import Fraction, NonNegative, Number, Positive, Table
from gridmodel.settings.series import FileSource
from gridmodel.settings.tariff import Published

ZONE_CODES = {
    "AT": "10YAT-APG------L",
    "BE": "10YBE----------2",
    "DE-LU": "10Y1001A1001A82H",
    "DK1": "10YDK-1--------W",
    "ES": "10YES-REE------0",
    "FI": "10YFI-1--------U",
    "FR": "10YFR-RTE------C",
    "NL": "10YNL----------L",
}
ECONOMY_7_NIGHT = "00:30-07:30 UTC"  # on a smart meter
PLACEHOLDER = re.compile(r"\{(\w+)\}")
_PLACEHOLDERS = ["token", *(end + form for end in ("start", "end") for form in ("", "_date", "_s", "_ms"))]


def _web_address(url: str) -> str:
    """The address is never quoted back, as someone may have typed a key into it."""
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or re.search(r"[\s\x00-\x1f]", url) or "{" in parts.netloc:
        raise ValueError('must be an address such as "https://example.org/prices", with no spaces')
    if "@" in parts.netloc:
        raise ValueError("must hold no user name or password; use token_env or token_file")
    return url


def _base_address(url: str) -> str:
    if re.search(r"[?#]", _web_address(url)):
        raise ValueError("must end before any '?' or '#'")
    return url.rstrip("/")


def _variable_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise ValueError("must be the name of an environment variable, not the token itself")
    return name


def _field_path(path: str) -> str:
    if not re.fullmatch(r"(?:[^.\[\]]+|\[\d{0,6}\])(?:\.[^.\[\]]+|\[\d{0,6}\]){0,30}", path):
        raise ValueError(f'{quoted(path)} is not a field path such as "data[].price" or "homes[0].total"')
    return path


def _code(pattern: str, meaning: str) -> AfterValidator:
    def in_capitals(code: str) -> str:
        if not re.fullmatch(pattern, code.upper()):
            raise ValueError(f"{quoted(code)} is not {meaning}")
        return code.upper()

    return AfterValidator(in_capitals)


BaseUrl = Annotated[str, AfterValidator(_base_address)]
FieldPath = Annotated[str, AfterValidator(_field_path)]


class Fields(Table):
    """Where the values and their times are in a JSON document."""

    value: FieldPath | None = None  # None: the document itself
    start: FieldPath | None = None
    end: FieldPath | None = None
    timezone: str | None = None  # for times with no offset
    scale: Number = 1.0

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        if name not in (zones := available_timezones()):
            raise ValueError(f"{quoted(name)} is not a time zone{suggestion(name, zones)}")
        return name

    @model_validator(mode="after")
    def _lists_have_times(self) -> Self:
        if "[]" in (self.value or "") and not (self.start or self.end):
            raise ValueError("a list of values needs their times; give start, the field path of each time")
        return self


class MqttSource(Fields):
    """Single readings, or whole timed lists, from a topic on the site's broker."""

    live: ClassVar[bool] = True

    source: Literal["mqtt"]
    topic: str = Field(min_length=1, max_length=1000)
    hold_minutes: float = Field(10, gt=0, le=1440, strict=True)
    heartbeat_topic: str | None = Field(None, min_length=1, max_length=1000)  # renews a limit's last reading
    on_kw: NonNegative | None = None  # the limit while a switch is on; None: no limit
    off_kw: NonNegative | None = None

    @property
    def topics(self) -> tuple[str, ...]:
        return (self.topic, self.heartbeat_topic) if self.heartbeat_topic else (self.topic,)

    @property
    def levels_kw(self) -> tuple[float, ...]:
        """The limits for off and for on; empty unless the topic is a switch."""
        levels = self.off_kw, self.on_kw
        return () if levels == (None, None) else tuple(math.inf if kw is None else kw for kw in levels)

    @model_validator(mode="after")
    def _switch_is_one_reading(self) -> Self:
        if (self.levels_kw or self.heartbeat_topic) and (self.end or "[]" in (self.value or "")):
            raise ValueError(
                "on_kw, off_kw and heartbeat_topic are for single readings, not for a timed list"
            )
        if self.levels_kw and self.scale != 1:
            raise ValueError("on_kw and off_kw are in kW already; leave scale out")
        if self.heartbeat_topic == self.topic:
            raise ValueError("each message on topic renews the value already; leave heartbeat_topic out")
        return self

    @field_validator("topic", "heartbeat_topic")
    @classmethod
    def _one_topic(cls, topic: str) -> str:
        if re.search(r"[+#\x00-\x1f]", topic):
            raise ValueError(f"{quoted(topic)} must be one topic, with no '+', '#' or control character")
        return topic


class WebSource(Table):
    """A source that is asked over HTTP."""

    live: ClassVar[bool] = True

    refresh_minutes: float = Field(30, ge=1, le=1440, strict=True)
    timeout_seconds: float = Field(30, gt=0, le=300, strict=True)
    requests_per_minute: float = Field(120, ge=0.1, le=6000, strict=True)  # to this source's host


class KeyedSource(WebSource):
    """A web source that can take a token. The site file says where the token is, and never holds it."""

    token_env: Annotated[str, AfterValidator(_variable_name)] | None = None
    token_file: str | None = Field(None, min_length=1)

    @property
    def has_token(self) -> bool:
        return bool(self.token_env or self.token_file)

    @model_validator(mode="after")
    def _one_token(self) -> Self:
        if self.token_env and self.token_file:
            raise ValueError("give token_env or token_file, not both")
        return self


class EntsoeSource(KeyedSource, Published):
    """Day-ahead prices from the ENTSO-E Transparency Platform."""

    source: Literal["entsoe"]
    zone: str
    base_url: BaseUrl = "https://web-api.tp.entsoe.eu/api"
    exchange_rate: Positive | None = None  # the site's currency for one unit of the feed's

    @field_validator("zone")
    @classmethod
    def _zone_code(cls, zone: str) -> str:
        code = ZONE_CODES.get(zone.upper().replace("_", "-"), zone.upper())
        if not re.fullmatch(r"\d\d[A-Z][A-Z0-9-]{13}", code):
            raise ValueError(
                f"{quoted(zone)} is not {', '.join(ZONE_CODES)} or a bidding zone's 16-character EIC code"
                + suggestion(zone, ZONE_CODES)
            )
        return code

    @model_validator(mode="after")
    def _needs_a_token(self) -> Self:
        if not self.has_token:
            raise ValueError('ENTSO-E needs a token; give token_env = "ENTSOE_TOKEN" or token_file')
        return self


@dataclass(frozen=True)
class NightHours:
    """When a night rate holds, in minutes of the day: by the British clock, or in UTC all year."""

    start: int
    end: int
    utc: bool

    @classmethod
    def parse(cls, text: str) -> Self:
        clock = r"([01]?\d|2[0-3]):([0-5]\d)"
        found = re.fullmatch(rf"{clock} ?(?:-|\u2013|to) ?{clock} ?(UTC|GMT)?", text.strip(), re.IGNORECASE)
        start, end = (60 * int(found[k]) + int(found[k + 1]) if found else 0 for k in (1, 3))
        if not found or start == end:
            raise ValueError(f'{quoted(text)} is not hours such as "23:30-05:30" or "{ECONOMY_7_NIGHT}"')
        return cls(start, end, bool(found[5]))

    def __str__(self) -> str:
        clocks = (f"{minute // 60:02}:{minute % 60:02}" for minute in (self.start, self.end))
        return "-".join(clocks) + " UTC" * self.utc


class OctopusSource(WebSource, Published):
    """Unit rates of an Octopus Energy tariff."""

    source: Literal["octopus"]
    product: Annotated[str, _code(r"[A-Z0-9][A-Z0-9_-]{0,79}", 'a product code such as "AGILE-24-10-01"')]
    region: Annotated[str, _code(r"[A-Z]", 'the letter that ends your tariff code, such as "C"')]
    vat: bool = True
    direct_debit: bool = True
    night: Annotated[str, AfterValidator(lambda text: str(NightHours.parse(text)))] | None = None
    base_url: BaseUrl = "https://api.octopus.energy/v1"
    exchange_rate: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_a_tariff_code(cls, table: object) -> object:
        """A bill shows the whole code, as in E-2R-VAR-22-11-01-C, where 2R means day and night rates."""
        if not isinstance(table, dict):
            return table
        code = re.fullmatch(r"E-([12])R-(.+)-([A-Z])", str(table.get("product")).upper())
        if not code:
            return table
        implied = {"region": code[3]} | ({"night": ECONOMY_7_NIGHT} if code[1] == "2" else {})
        return implied | table | {"product": code[2]}


class JsonSource(KeyedSource, Fields, Published):
    """Any JSON over HTTP."""

    source: Literal["json"]
    url: Annotated[str, AfterValidator(_web_address)]
    headers: dict[str, str] = Field(default_factory=dict, max_length=20)
    body: str | None = None  # with one, the request is a POST
    next: FieldPath | None = None
    notes: tuple[FieldPath, ...] = Field((), max_length=10)

    @model_validator(mode="after")
    def _placeholders_are_known(self) -> Self:
        for name, text in self.headers.items():
            if not re.fullmatch(r"[A-Za-z0-9_-]+", name) or not (text.isascii() and text.isprintable()):
                raise ValueError(f"header {quoted(name)} must be one line of plain ASCII")
        used = PLACEHOLDER.findall(" ".join([self.url, *self.headers.values()]))
        for word in used:
            if word not in _PLACEHOLDERS:
                raise ValueError(f"{{{word}}} is not a placeholder{suggestion(word, _PLACEHOLDERS)}")
        if ("token" in used) != self.has_token:
            raise ValueError("{token} in url or headers and token_env or token_file go together; give both")
        return self


class Panels(Table):
    """One plane of solar panels."""

    peak_kw: Positive
    tilt: float = Field(ge=0, le=90, strict=True)
    azimuth: float = Field(ge=0, le=360, strict=True)  # by the compass: 90 east, 180 south
    losses: Fraction = 0.14


class Turbine(Table):
    hub_height_m: float = Field(ge=2, le=300, strict=True)
    power_curve: tuple[tuple[NonNegative, NonNegative], ...] = Field(min_length=2, max_length=500)  # m/s, kW

    @model_validator(mode="after")
    def _speeds_rise(self) -> Self:
        if any(slower[0] >= faster[0] for slower, faster in pairwise(self.power_curve)):
            raise ValueError("power_curve must be [m/s, kW] pairs with rising wind speeds")
        return self


class WeatherSource(KeyedSource):
    """Solar or wind power in kW, modelled from Open-Meteo's forecast for the site's `[location]`."""

    source: Literal["open-meteo"]
    panels: tuple[Panels, ...] = Field((), max_length=50)
    inverter_kw: Positive | None = None
    turbine: Turbine | None = None
    base_url: BaseUrl | None = None  # None: the free service, or the customers' one with a token

    @field_validator("panels", mode="before")
    @classmethod
    def _one_plane_needs_no_list(cls, value: object) -> object:
        return [value] if isinstance(value, dict) else value

    @model_validator(mode="after")
    def _sun_or_wind(self) -> Self:
        if bool(self.panels) == bool(self.turbine):
            raise ValueError("give either panels (for solar power) or turbine (for wind power)")
        if self.turbine and self.inverter_kw:
            raise ValueError("inverter_kw belongs with panels; a turbine's limit is in its power_curve")
        return self


def _file_by_default(table: object) -> object:
    return {"source": "file"} | table if isinstance(table, dict) and "file" in table else table


Source = Annotated[
    FileSource | MqttSource | EntsoeSource | OctopusSource | JsonSource | WeatherSource,
    Field(discriminator="source"),
    BeforeValidator(_file_by_default),
]
