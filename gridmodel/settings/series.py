"""`[series]`, and a `[signal.NAME]` that comes from a file."""

from datetime import date, datetime, time
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from gridmodel.errors import quoted
from gridmodel.io.tables.units import named_unit
from gridmodel.io.textfile import known_encoding
from gridmodel.settings.base import Number, Table
from gridmodel.settings.tariff import Published
from gridmodel.zones import time_zone


class TableFormat(Table):
    """Whatever a file of values over time leaves open. None is: see from the file, or ask."""

    sheet: str | None = None
    encoding: Annotated[str, AfterValidator(known_encoding)] | None = None
    decimal: Literal[".", ","] | None = None
    time_column: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: Annotated[str, AfterValidator(lambda name: time_zone(name).key)] | None = None
    stamp: Literal["start", "end"] | None = None
    gaps: Literal["refuse", "unknown", "hold", "zero"] = "refuse"


class SeriesSettings(TableFormat):
    file: str | None = Field(None, min_length=1)
    start: datetime | None = None  # with no offset, in the site's zone

    @model_validator(mode="after")
    def _format_needs_a_file(self) -> Self:
        if self.file is None and self.model_fields_set != {"start"}:
            raise ValueError('the key "file" is missing; only start can stand without it')
        return self

    @field_validator("start", mode="plain")
    @classmethod
    def _a_time(cls, value: object) -> datetime | None:
        if isinstance(value, date):
            return value if isinstance(value, datetime) else datetime.combine(value, time())
        try:
            return None if value is None else datetime.fromisoformat(value if isinstance(value, str) else "")
        except ValueError:
            raise ValueError(f"{quoted(value)} is not a time such as 2026-06-15T00:00:00+02:00") from None


class FileSource(TableFormat, Published):
    live: ClassVar[bool] = False

    source: Literal["file"] = "file"
    file: str = Field(min_length=1)
    column: str | None = None
    rows: str | None = None  # a label that picks one series from a table of several
    unit: Annotated[str, AfterValidator(lambda name: named_unit(name) and name)] | None = None
    counter: bool | None = Field(None, strict=True)
    scale: Number = 1.0
