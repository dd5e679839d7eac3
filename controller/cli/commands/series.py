"""`coopgrid series`: show how a data file is read."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.options import DATA, AsJson, print_json

if TYPE_CHECKING:
    import pandas as pd

app = typer.Typer()
SHOWN_ROWS = 5  # from each end


@app.command(rich_help_panel=DATA)
def series(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table, or a saved price or weather reply.")],
    column: Annotated[str | None, typer.Option(metavar="NAME", help="The column of values.")] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The zone of times that state none.")
    ] = None,
    slot_minutes: Annotated[
        int | None, typer.Option(metavar="M", help="Default: the file's own step.")
    ] = None,
    unit: Annotated[
        str | None, typer.Option("--unit", metavar="UNIT", help="W, kW, Wh, kWh, EUR/MWh, ct/kWh...")
    ] = None,
    counter: Annotated[
        bool | None, typer.Option(help="Whether the values are a meter's running count.")
    ] = None,
    rows: Annotated[
        str | None, typer.Option(metavar="LABEL", help="Read only the rows with this label.")
    ] = None,
    scale: Annotated[
        float, typer.Option(metavar="X", help="Multiply the values; -1 flips their sign.")
    ] = 1.0,
    gaps: Annotated[str, typer.Option(metavar="RULE", help="unknown, hold, zero or refuse.")] = "unknown",
    stamp: Annotated[
        str | None, typer.Option(metavar="start|end", help="What a time marks of its interval.")
    ] = None,
    time_column: Annotated[str | None, typer.Option(metavar="NAME", help="The column of times.")] = None,
    date_order: Annotated[
        str | None, typer.Option(metavar="dmy|mdy|ymd", help="For dates like 01/02/2026.")
    ] = None,
    decimal: Annotated[str | None, typer.Option(metavar=".|,", help="The decimal mark.")] = None,
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="A code page such as cp1251.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show how a data file is read: power in kW, prices for each kWh, and what was assumed."""
    from pydantic import ValidationError

    from gridmodel.errors import InputError
    from gridmodel.settings.series import FileSource
    from gridmodel.tables.series import SeriesFile, on_slots, own_grid
    from gridmodel.zones import time_zone

    if slot_minutes is not None and (slot_minutes < 1 or 1440 % slot_minutes):
        raise InputError(f"--slot-minutes: {slot_minutes} does not divide a day; use 5, 15, 30 or 60")
    values = {"column": column, "rows": rows, "unit": unit, "counter": counter, "scale": scale, "gaps": gaps}
    times = {"timezone": timezone, "stamp": stamp, "time_column": time_column, "date_order": date_order}
    try:
        source = FileSource.model_validate(
            {"file": file.name or ".", "decimal": decimal, "encoding": encoding} | values | times
        )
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
    if not reading.unit:
        assumed.append(
            "the file states no unit, so the values stand as they are; set --unit if they are not kW or prices for each kWh"
        )
    if as_json:
        print_json(
            {
                "column": reading.column,
                "unit": reading.unit or None,
                "slot_minutes": grid.minutes,
                "assumed": assumed,
                "time": [time.isoformat() for time in means.index],
                "values": [None if math.isnan(value) else value for value in means.tolist()],
            }
        )
    else:
        _print_summary(reading.column, reading.unit, grid.minutes, means, assumed)


def _print_summary(
    column: str, unit: str, minutes: int, means: "pd.Series[float]", assumed: list[str]
) -> None:
    from gridmodel.errors import quoted

    unknown = int(means.isna().sum())
    print(f"Column {quoted(column)}{f', in {unit}' if unit else ''}")
    print(f"{len(means):,} slots of {minutes} minutes{f', {unknown:,} of them unknown' if unknown else ''}")
    energy = f"; {means.sum() * minutes / 60:,.3f} kWh in all" if unit == "kW" else ""
    print(f"Lowest {means.min():.6g}, mean {means.mean():.6g}, highest {means.max():.6g}{energy}\n")
    count = len(means)
    for k in sorted({*range(min(SHOWN_ROWS, count)), *range(max(count - SHOWN_ROWS, 0), count)}):
        if k == count - SHOWN_ROWS > SHOWN_ROWS:
            print("  ...")
        value = "unknown" if math.isnan(means.iloc[k]) else f"{means.iloc[k]:.6g}"
        print(f"  {means.index[k].isoformat(timespec='minutes')}  {value}")
    print("\nAssumed:" if assumed else "\nNothing was assumed.")
    for note in assumed:
        print(f"  - {note}")
