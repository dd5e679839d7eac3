"""The new site's files, as text."""

import json
from datetime import datetime

import pandas as pd

from controller.cli.newsite.answers import Answers
from controller.cli.newsite.history import History
from controller.studies.span import TRIAL_DAYS

POWER_FILE, PRICE_FILE = "power.csv", "prices.csv"


def table_text(table: pd.DataFrame) -> str:
    times = pd.Index([time.isoformat() for time in table.index], name="time")
    return table.round(6).set_axis(times).to_csv(lineterminator="\n")


def site_text(name: str, answers: Answers, history: History, slot_minutes: int, start: datetime) -> str:
    priced, generates = answers.price is None, "pv_kw" in history.power
    gaps = ['gaps = "unknown"'] * bool(history.net_kw.isna().any())
    slot = "the interval over which the meter takes its peak" if answers.demand_charge else "between plans"
    load, solar = ("  # the meter's import", "  # its export") if history.surplus_only else ("", "")
    limit = _key("max_import_kw", answers.max_import_kw, "the main fuse, or the agreed capacity", 17)
    tables = [
        [
            "# One meter with a battery. `coopgrid check` shows how this file is read.",
            "format = 1",
            f"name = {_toml(name)}",
            f"timezone = {_toml(answers.zone.key)}",
            f"currency = {_toml(answers.currency)}",
        ],
        ["[control]", f"slot_minutes = {slot_minutes}  # {slot}"],
        ["[forecast]", 'method = "learned"  # from the past alone, so that a backtest has no hindsight'],
        [
            "[series]",
            f"# A backtest covers up to {TRIAL_DAYS} days from here, and learns from the days before.",
            f"start = {start.isoformat()}",
        ],
        *_tariff(answers),
        [
            "[[microgrid]]",
            'name = "main"',
            f'load_kw = "load_kw"{load}',
            *[f'pv_kw = "pv_kw"{solar}'] * generates,
            limit,
        ],
        [
            "[microgrid.battery]",
            f"capacity_kwh = {_toml(answers.battery_kwh)}  # usable",
            f"max_charge_kw = {_toml(answers.battery_kw)}  # on the AC side",
            f"max_discharge_kw = {_toml(answers.battery_kw)}",
            "charge_efficiency = 0.95  # assumed; see the data sheet",
            "discharge_efficiency = 0.95",
            _key("reserve_soc", None, "kept for power cuts", 0.2),
            _key("wear_cost_per_kwh", None, "the least that a cycle must earn", 0.02),
        ],
        ["[signal.load_kw]", f'file = "{POWER_FILE}"', *gaps],
        ["[signal.pv_kw]", f'file = "{POWER_FILE}"', *gaps] * generates,
        [
            "[signal.spot]  # to run live, put a price feed in the place of this table",
            f'file = "{PRICE_FILE}"',
            'gaps = "unknown"',
            'published_at = "13:00"  # when the next day\'s prices come out',
        ]
        * priced,
    ]
    return "\n\n".join("\n".join(lines) for lines in tables if lines) + "\n"


def _tariff(answers: Answers) -> list[list[str]]:
    bought, sold = ("spot" if price is None else price for price in (answers.price, answers.export_price))
    tables = [
        [
            "[tariff]  # per kWh; import costs (import_price + import_fee) x (1 + tax_rate)",
            f"import_price = {_toml(bought)}",
            *[f"import_fee = {_toml(answers.import_fee)}"] * bool(answers.import_fee),
            *[f"tax_rate = {_toml(answers.tax_rate)}"] * bool(answers.tax_rate),
            f"export_price = {_toml(sold)}",
            *[_key("demand_charge_per_kw", answers.demand_charge, "of each month's peak", 0)]
            * bool(answers.demand_charge),
        ]
    ]
    if answers.night:
        price, start, end = answers.night
        hours = [f'start = "{start}"', f'end = "{end}"']
        tables.append(
            ["[[tariff.period]]  # the night, in local time", *hours, f"import_price = {_toml(price)}"]
        )
    return tables


def _key(key: str, value: float | None, comment: str, example: float) -> str:
    """With no value, an example that is commented out."""
    return f"{key} = {_toml(value)}  # {comment}" if value else f"# {key} = {example}  # {comment}"


def _toml(value: float | str) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else f"{value:.10g}"
