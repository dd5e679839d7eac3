"""`coopgrid series`: show how a data file is read."""

import math

import typer

from controller.cli.datafile import DataFile, reads_data_file
from controller.cli.options import DATA, AsJson, print_json

app = typer.Typer()
SHOWN_ROWS = 5  # from each end


@app.command(rich_help_panel=DATA)
@reads_data_file
def series(data: DataFile, as_json: AsJson = False) -> None:
    """Show how a data file is read: power in kW, prices per kWh, and what was assumed."""
    if not as_json:
        _print_summary(data)
        return
    print_json(
        {
            "column": data.column,
            "unit": data.unit or None,
            "slot_minutes": data.minutes,
            "assumed": data.assumed,
            "time": [time.isoformat() for time in data.means.index],
            "values": [None if math.isnan(value) else value for value in data.means.tolist()],
        }
    )


def _print_summary(data: DataFile) -> None:
    from gridmodel.errors import quoted

    means, count, unknown = data.means, len(data.means), int(data.means.isna().sum())
    print(f"Column {quoted(data.column)}{f', in {data.unit}' if data.unit else ''}")
    print(f"{count:,} slots of {data.minutes} minutes{f', {unknown:,} of them unknown' if unknown else ''}")
    energy = f"; {means.sum() * data.minutes / 60:,.3f} kWh in all" if data.unit == "kW" else ""
    print(f"Lowest {means.min():.6g}, mean {means.mean():.6g}, highest {means.max():.6g}{energy}\n")
    for k in sorted({*range(min(SHOWN_ROWS, count)), *range(max(count - SHOWN_ROWS, 0), count)}):
        if k == count - SHOWN_ROWS > SHOWN_ROWS:
            print("  ...")
        value = "unknown" if math.isnan(means.iloc[k]) else f"{means.iloc[k]:.6g}"
        print(f"  {means.index[k].isoformat(timespec='minutes')}  {value}")
    print("\nAssumed:" if data.assumed else "\nNothing was assumed.")
    for note in data.assumed:
        print(f"  - {note}")
