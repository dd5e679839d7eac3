"""Load and solar power from what was metered, and the days on which to try the controller."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from controller.cli.newsite.columns import Columns
from controller.cli.newsite.files import UserFile
from controller.studies.span import TRIAL_DAYS
from gridmodel.errors import InputError, quoted
from gridmodel.io.outliers import outlier_doubts, outliers
from gridmodel.io.tables.columns import Reading
from gridmodel.io.tables.series import on_slots, own_grid
from gridmodel.slots import SlotGrid

MAX_STEP_MINUTES = 60
SHORTEST_DAY_HOURS = 23
MAX_SPREAD_HOURS = 6


@dataclass(frozen=True)
class History:
    power: pd.DataFrame  # load_kw and perhaps pv_kw, by the start of each step in local time; NaN is unknown
    minutes: int
    surplus_only: bool  # no solar power was measured, so pv_kw is the export and load_kw the import
    totals: list[str]  # to compare with a bill
    gappiest: str  # the role of the file that lacks most values

    @property
    def net_kw(self) -> "pd.Series[float]":
        return self.power["load_kw"] - self.power.get("pv_kw", 0.0)


def history(columns: dict[str, Columns], zone: ZoneInfo, notes: list[str], warnings: list[str]) -> History:
    """`columns` has the keys import and export, or load; and solar. Any may be empty."""
    grids = [(own_grid(reading, zone).minutes, file) for each in columns.values() for file, reading in each]
    for minutes, file in grids:
        if minutes > MAX_STEP_MINUTES:
            raise InputError(
                f"{file.path}: has a value every {minutes / 60:g} hours, which cannot show what a battery "
                "would do; ask for the readings of each hour or less"
            )
    # The coarsest, or load worked out from two files would swing with the finer one.
    grid = SlotGrid.for_zone(max(minutes for minutes, _ in grids), zone)
    parts = {role: _added(each, grid, zone, warnings) for role, each in columns.items() if each}
    for role in ("export", "solar"):
        if role in parts and parts[role].max() < -parts[role].min() / 10:
            parts[role] = -parts[role]
            notes.append(f"the {role} is below zero in its file, and its sign is turned")
    table = pd.DataFrame(parts)
    shared = table.dropna()
    if shared.empty:
        spans = "; ".join(f"the {role} covers {span_text(own.index)}" for role, own in parts.items())
        raise InputError(f"the files share no time: {spans}")
    steps = pd.date_range(shared.index[0], shared.index[-1], freq=f"{grid.minutes}min")
    if len(shared) < 0.95 * max(own.count() for own in parts.values()):
        notes.append(f"only the times that all columns cover are kept, {span_text(steps)}")
    table = shared.reindex(steps)
    flows = [(role, table[role], columns[role]) for role in parts]
    if "import" in parts and "export" not in parts and (signed := table["import"]).min() < 0:
        both = ("import", signed), ("export", -signed)
        flows[:1] = [(role, kw.clip(lower=0), columns["import"]) for role, kw in both]
    totals = [
        f"{role.capitalize()}: {kw.sum() * grid.hours:,.1f} kWh, at most {kw.max():,.4g} kW"
        f" ({' + '.join(quoted(reading.column) for _, reading in own)} of {own[0][0].path.name})"
        for role, kw, own in flows
    ]
    gappiest = columns[max(parts, key=lambda role: parts[role].isna().sum())][0][0].role
    power = _load_and_solar(table, grid.hours, notes, warnings)
    warnings += _doubts(power, "load" if "load" in parts else "meter")
    return History(power, grid.minutes, "pv_kw" in power and "solar" not in parts, totals, gappiest)


def _added(columns: Columns, grid: SlotGrid, zone: ZoneInfo, warnings: list[str]) -> "pd.Series[float]":
    """Phases must all be known. Tariff registers may take turns, each empty while another counts."""
    each = [on_slots(_measured(file, reading, warnings), grid, file.path) for file, reading in columns]
    means = pd.concat(each, axis=1, sort=True)
    take_turns = (means.count(axis=1) > 1).mean() < 0.5
    total = means.sum(axis=1, min_count=1 if take_turns else len(columns))
    return total.asfreq(f"{grid.minutes}min").tz_convert(zone)


def _measured(file: UserFile, reading: Reading, warnings: list[str]) -> Reading:
    """Without a logger's marks for a fault, and the level power that a counter gives over an outage."""
    power, place = reading.intervals, f"{file.path.name}: column {quoted(reading.column)}"
    warnings += [f"{place}: {doubt}, and is left as a gap" for doubt in outlier_doubts(power, file.zone)]
    hours = (power.ends - power.starts) / 3600
    # A log of changes is silent while next to nothing flows.
    spread = (hours > MAX_SPREAD_HOURS) & (np.abs(power.values) > 0.1 * np.nanmean(np.abs(power.values)))
    spread &= file.settings.get("gaps") != "hold"
    if spread.any():
        warnings.append(
            f"{place}: {power.values[spread] @ hours[spread]:,.1f} kWh fall in "
            f"{hours[spread].sum():,.0f} hours with no reading, and are left as a gap; "
            f"to spread them evenly, add --set {file.role}.gaps=hold"
        )
    values = np.where(outliers(power.values) | spread, np.nan, power.values)
    return replace(reading, intervals=replace(power, values=values))


def _load_and_solar(table: pd.DataFrame, hours: float, notes: list[str], warnings: list[str]) -> pd.DataFrame:
    if "load" in table:
        if table["load"].clip(upper=0).sum() < -0.01 * table["load"].abs().sum():
            raise InputError(
                "--load: the values go below zero, as a grid meter's do; give the file as --meter"
            )
        power = pd.DataFrame({"load_kw": table["load"].clip(lower=0)})
        return power.assign(pv_kw=table["solar"].clip(lower=0)) if "solar" in table else power
    net_kw = table["import"] - table.get("export", 0.0)
    if "export" in table and (both_kwh := table[["import", "export"]].min(axis=1).sum() * hours) >= 0.05:
        notes.append(
            f"import and export within one interval cancel, which takes {both_kwh:,.1f} kWh off each"
        )
    if "solar" not in table:
        power = pd.DataFrame({"load_kw": net_kw.clip(lower=0), "pv_kw": (-net_kw).clip(lower=0)})
        if not power["pv_kw"].any():
            if "export" not in table:
                notes.append("the import is the whole load; if the file has an export, add --export-column")
            return power[["load_kw"]]
        notes.append(
            "with no --solar file, load_kw is the import and pv_kw the export; that is all that a new "
            "battery sees, if none was running behind this meter"
        )
        return power
    if "export" not in table and net_kw.min() >= 0:
        raise InputError(
            "--solar: the load is import - export + solar, but no export was read; add --export-column or "
            "--export-file, or give the file as --load if it holds the whole consumption"
        )
    solar_kw = table["solar"].clip(lower=0)
    unexplained_kw = (-net_kw - solar_kw).clip(lower=0)
    if unexplained_kw.sum() > 0.02 * solar_kw.sum():
        warnings.append(
            f"{unexplained_kw.sum() * hours:,.1f} kWh were exported beyond the solar power of the time, and "
            "count as solar; check that the two files agree in unit, time zone and stamp"
        )
    return pd.DataFrame({"load_kw": net_kw + solar_kw + unexplained_kw, "pv_kw": solar_kw + unexplained_kw})


def _doubts(power: pd.DataFrame, role: str) -> Iterator[str]:
    hour = pd.DatetimeIndex(power.index).hour
    night, noon = power[(hour >= 23) | (hour < 3)].mean(), power[(hour >= 11) & (hour < 15)].mean()
    if night["load_kw"] < 0.01 * noon["load_kw"]:
        yield (
            "the load is near zero at night and high at noon, like solar power or export; check the column, "
            f"or turn its sign with --set {role}.scale=-1"
        )
    elif "pv_kw" in power and night["pv_kw"] > noon["pv_kw"]:
        yield "there is more generation at midnight than at noon; check the columns and the time zone"


def trial(known: "pd.Series[float]", minutes: int, gappiest: str) -> tuple[datetime, int, float]:
    """The start and days of the first backtest, and the days of data before it. NaN in `known` is a gap.

    It is the last whole days with no gap, and leaves at least half of the data to learn from if it can.
    """
    times, is_known, per_day = pd.DatetimeIndex(known.index), known.notna().to_numpy(), 1440 / minutes
    gaps_before = np.append(0, np.cumsum(~is_known))
    edges = pd.date_range(times[0], periods=len(times) + 1, freq=f"{minutes}min")
    before = edges - pd.Timedelta(minutes=minutes)
    midnights = np.flatnonzero(edges.day != before.day)
    shortest = int(SHORTEST_DAY_HOURS * 60 / minutes)
    anywhere = np.arange(max(len(times) - shortest + 1, 0))[::-1]
    most = int(np.clip(is_known.sum() / per_day // 2, 1, TRIAL_DAYS))
    spans = [(days, midnights[:-days], midnights[days:]) for days in range(most, 0, -1)]
    for days, firsts, ends in [*spans, (1, anywhere, anywhere + shortest)]:
        if len(whole := firsts[gaps_before[firsts] == gaps_before[ends]]):
            return times[whole[-1]].to_pydatetime(), days, is_known[: whole[-1]].sum() / per_day
    raise InputError(
        f"the data covers {span_text(times)}, and holds no whole day without a gap; a backtest needs one, "
        f"and three weeks to be of use. Export more, or add --set {gappiest}.gaps=zero if nothing flowed in "
        f"the gaps, or --set {gappiest}.gaps=hold if they are short"
    )


def span_text(times: "pd.Index[pd.Timestamp] | pd.DatetimeIndex") -> str:
    return f"{times[0]:%Y-%m-%d %H:%M} to {times[-1]:%Y-%m-%d %H:%M}"
