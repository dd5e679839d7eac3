"""The argument and flags of the commands that read a data file."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class DataFile:
    """One column of a file, as it was read."""

    path: Path
    column: str
    unit: str  # empty when the file states none
    minutes: int
    means: "pd.Series[float]"  # by slot start, in the zone of --timezone or else UTC; NaN is unknown
    assumed: list[str]


def reads_data_file(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the parameters of `_read` in place of its first, which receives the `DataFile`."""
    shared = inspect.signature(_read).parameters
    own = list(inspect.signature(command).parameters.values())[1:]

    def run(**given: Any) -> None:
        command(_read(**{name: given.pop(name) for name in shared}), **given)

    run.__name__, run.__doc__ = command.__name__, command.__doc__
    parameters = [*shared.values(), *own]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return run


def _read(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A table, a workbook, meter data or a saved API response.")
    ],
    column: Annotated[str | None, Option(metavar="NAME", help="The column of values.")] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")] = None,
    timezone: Annotated[str | None, Option(metavar="ZONE", help="The zone of times that state none.")] = None,
    slot_minutes: Annotated[int | None, Option(metavar="M", help="Default: the file's own step.")] = None,
    unit: Annotated[
        str | None, Option("--unit", metavar="UNIT", help="W, kW, Wh, kWh, EUR/MWh, ct/kWh...")
    ] = None,
    counter: Annotated[bool | None, Option(help="Whether the values are a meter's running count.")] = None,
    rows: Annotated[str | None, Option(metavar="LABEL", help="Read only the rows with this label.")] = None,
    scale: Annotated[float, Option(metavar="X", help="Multiply the values; -1 flips their sign.")] = 1.0,
    gaps: Annotated[str, Option(metavar="RULE", help="unknown, hold, zero or refuse.")] = "unknown",
    stamp: Annotated[
        str | None, Option(metavar="start|end", help="What a time marks of its interval.")
    ] = None,
    time_column: Annotated[str | None, Option(metavar="NAME", help="The column of times.")] = None,
    date_order: Annotated[
        str | None, Option(metavar="dmy|mdy|ymd", help="For dates like 01/02/2026.")
    ] = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="A code page such as cp1251.")] = None,
) -> DataFile:
    from pydantic import ValidationError

    from gridmodel.errors import InputError, quoted
    from gridmodel.io.outliers import outlier_doubts
    from gridmodel.io.tables.series import SeriesFile, on_slots, own_grid
    from gridmodel.io.unitchecks import energy_doubt
    from gridmodel.settings.series import FileSource
    from gridmodel.zones import time_zone

    if slot_minutes is not None and (slot_minutes < 1 or 1440 % slot_minutes):
        raise InputError(f"--slot-minutes: {slot_minutes} does not divide a day; use 5, 15, 30 or 60")
    values = {"column": column, "rows": rows, "unit": unit, "counter": counter, "scale": scale, "gaps": gaps}
    times = {"timezone": timezone, "stamp": stamp, "time_column": time_column, "date_order": date_order}
    text = {"file": file.name or ".", "sheet": sheet, "decimal": decimal, "encoding": encoding}
    given = {  # under an ASCII locale, the UTF-8 of a command line arrives undecoded
        key: value.encode(errors="surrogateescape").decode(errors="replace")
        if isinstance(value, str)
        else value
        for key, value in (text | values | times).items()
    }
    try:
        source = FileSource.model_validate(given)
    except ValidationError as error:
        fault = error.errors()[0]
        problem = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
        raise InputError(f"--{str(fault['loc'][0]).replace('_', '-')}: {problem}") from None
    zone = time_zone(source.timezone) if source.timezone else None
    opened = SeriesFile(file, source, zone, (slot_minutes or 60) * 60)
    reading = opened.read_as(source)
    grid = own_grid(reading, zone, slot_minutes)
    means = on_slots(reading, grid, file).tz_convert(zone or "UTC")
    assumed = [*opened.notes, *reading.notes]
    if doubt := energy_doubt(reading):
        place = f"{file}: column {quoted(reading.column)}"
        print(f"warning: {place} has no unit, and {doubt}; if it is kWh, set --unit kWh", file=sys.stderr)
    for doubt in (
        *reading.doubts,
        *(outlier_doubts(reading.intervals, zone) if reading.unit == "kW" else ()),
    ):
        print(f"warning: {file}: {doubt}", file=sys.stderr)
    if not reading.unit and reading.takes_unit:
        assumed.append(
            "the file states no unit, so the values stand as they are; "
            "set --unit if they are not kW or prices per kWh"
        )
    return DataFile(file, reading.column, reading.unit, grid.minutes, means, assumed)
