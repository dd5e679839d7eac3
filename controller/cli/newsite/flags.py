"""The flags of `coopgrid init` that describe the user's own site."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer


def _flag(panel: str, metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


DATA, TARIFF, SITE = "Your data", "Your tariff", "Your site"
Text = str | None
Names = list[str] | None
File = Path | None


@dataclass
class Flags:
    """Numbers stay text, since an answer at the terminal is read by the same rules."""

    meter: Annotated[File, _flag(DATA, "FILE", "The grid meter's readings: import, and any export.")] = None
    import_column: Annotated[Names, _flag(DATA, "NAME", "Its import. Repeat it to add columns up.")] = None
    export_column: Annotated[Names, _flag(DATA, "NAME", "Its export likewise, or none.")] = None
    export_file: Annotated[File, _flag(DATA, "FILE", "The export, if it has a file of its own.")] = None
    load: Annotated[File, _flag(DATA, "FILE", "The whole consumption, in place of --meter.")] = None
    load_column: Annotated[Names, _flag(DATA, "NAME", "Its column.")] = None
    solar: Annotated[File, _flag(DATA, "FILE", "The solar power.")] = None
    solar_column: Annotated[Names, _flag(DATA, "NAME", "Its column.")] = None
    unit: Annotated[Text, _flag(DATA, "UNIT", "Of --meter or --load: kWh, Wh, kW or W.", "--unit")] = None
    settings: Annotated[
        Names, _flag(DATA, "FILE.KEY=VALUE", "Any other setting of a file, such as meter.stamp=end.", "--set")
    ] = None
    price: Annotated[Text, _flag(TARIFF, "X", "Per kWh: the flat price, or the day's.")] = None
    night_price: Annotated[Text, _flag(TARIFF, "X", "Per kWh, in the hours of --night.")] = None
    night: Annotated[Text, _flag(TARIFF, "FROM-TO", "Such as 23:00-07:00.")] = None
    prices: Annotated[File, _flag(TARIFF, "FILE", "Day-ahead prices, in place of --price.")] = None
    price_column: Annotated[Text, _flag(TARIFF, "NAME", "Its column.")] = None
    price_unit: Annotated[Text, _flag(TARIFF, "UNIT", "Its unit, such as EUR/MWh or ct/kWh.")] = None
    import_fee: Annotated[Text, _flag(TARIFF, "X", "Per kWh, added to the price.")] = None
    tax_rate: Annotated[Text, _flag(TARIFF, "X", "On price and fee, such as 0.19.")] = None
    export_price: Annotated[Text, _flag(TARIFF, "X|spot", "Per kWh; spot is the price from --prices.")] = None
    demand_charge: Annotated[Text, _flag(TARIFF, "X", "Per kW of each month's peak.")] = None
    currency: Annotated[Text, _flag(TARIFF, "CODE", "Default: EUR.")] = None
    timezone: Annotated[Text, _flag(SITE, "ZONE", "Such as Europe/Berlin.")] = None
    battery_kwh: Annotated[Text, _flag(SITE, "KWH", "The battery's usable capacity.")] = None
    battery_kw: Annotated[Text, _flag(SITE, "KW", "Its power.")] = None
    fuse: Annotated[Text, _flag(SITE, "3x25|17kW", "Phases x amperes at 230 V, or a power.")] = None
