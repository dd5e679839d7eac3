"""`coopgrid forecast`: score the learned load forecast on a user's own history."""

from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.datafile import DataFile, reads_data_file
from controller.cli.options import DATA, AsJson, print_json

if TYPE_CHECKING:
    from forecasting.scoring import Score

app = typer.Typer()


@app.command(rich_help_panel=DATA)
@reads_data_file
def forecast(
    data: DataFile,
    days: Annotated[int, typer.Option(metavar="N", min=1, help="Score at most the last N days.")] = 365,
    as_json: AsJson = False,
) -> None:
    """Score the learned forecast on a load's history, a day ahead, against yesterday and last week."""
    import pandas as pd

    from forecasting import forecast_load
    from forecasting.scoring import score
    from gridmodel.errors import InputError

    try:
        result = score(data.means, days)
    except InputError as error:
        raise InputError(f"{data.path}: {error}") from None
    times = pd.DatetimeIndex(data.means.index)
    assumed = list(data.assumed)
    if str(times.tz) == "UTC":
        assumed.append(
            "days and daily patterns follow UTC; set --timezone to the load's own zone for a better forecast"
        )
    if not as_json:
        _print_score(data, result, assumed)
        return
    slots = pd.date_range(times[-1], periods=1440 // data.minutes + 1, freq=f"{data.minutes}min")[1:]
    coming = forecast_load(data.means, slots)
    print_json(
        {
            "column": data.column,
            "unit": data.unit or None,
            "slot_minutes": data.minutes,
            "days": result.days,
            "slots": result.slots,
            "mean": result.mean,
            "mae": {"learned": result.learned, "yesterday": result.yesterday, "last_week": result.last_week},
            "ratio": result.ratio,
            "coverage": result.coverage,
            "assumed": assumed,
            "next_day": {"time": [slot.isoformat() for slot in slots], **coming.to_dict("list")},
        }
    )


def _print_score(data: DataFile, result: "Score", assumed: list[str]) -> None:
    from gridmodel.errors import quoted

    unit = f" {data.unit}" if data.unit else ""
    print(f"Column {quoted(data.column)}, mean {result.mean:.4g}{unit}")
    print(
        f"Days forecast from midnight: {result.days}, with {result.slots:,} slots of {data.minutes} minutes\n"
    )
    print("Mean absolute error")
    errors = {"learned": result.learned, "yesterday": result.yesterday, "last week": result.last_week}
    for name, error in errors.items():
        print(f"  {name:<10} {'needs 8 days' if error is None else f'{error:.4g}{unit}'}")
    if result.ratio is None:
        print("\nThe history repeats exactly, so a naive forecast cannot be beaten.")
    else:
        print(f"\nThe learned error is {result.ratio:.2f} of the better naive forecast's.")
    print(f"The band from p10 to p90 held {result.coverage:.0%} of the slots; it aims at 80%.")
    if assumed:
        print("\nAssumed:", *(f"  - {note}" for note in assumed), sep="\n")
