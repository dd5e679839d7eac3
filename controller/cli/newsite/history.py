"""Load and solar power from what was metered, and the days on which to try the controller."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from shlex import quote
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from controller.cli.newsite.files import UserFile
from controller.studies.span import TRIAL_DAYS
from gridmodel.errors import InputError, quoted
from gridmodel.io.tables.columns import Reading
from gridmodel.io.tables.series import on_slots, own_grid
from gridmodel.io.tables.sheet import listed
from gridmodel.slots import SlotGrid

MAX_STEP_MINUTES = 60
SHORTEST_DAY_HOURS = 23
_EXPORT = re.compile(
    r"(?i)export|returned|feed.?in|inject|einspeis|teruglever|\bA-(?!\w)|\b2\.8\.\d|to.grid|surplus"
)
_IMPORT = re.compile(r"(?i)import|afname|bezug|\bA\+|\b1\.8\.\d|from.grid|^active energy")
_NOT_ENERGY = re.compile(r"(?i)price|cost|preis|prijs|reactive|status|quality|varh?\b")
_SOLAR = re.compile(r"(?i)solar|(?<![a-z])pv(?![a-z])")
_LOAD = re.compile(r"(?i)load|consumption|verbrauch|verbruik")
_PRICE = re.compile(r"(?i)price|spot|preis|prijs")
_LABELS = (("Import", "Export"), ("Afname", "Injectie"), ("Bezug", "Einspeisung"))
_NAMED = {"load": _LOAD, "solar": _SOLAR, "prices": _PRICE}

Columns = list[tuple[UserFile, Reading]]  # to be added up


@dataclass(frozen=True)
class History:
    power: pd.DataFrame  # load_kw and perhaps pv_kw, by the start of each step in local time; NaN is unknown
    minutes: int
    surplus_only: bool  # no solar power was measured, so pv_kw is the export and load_kw the import
    totals: list[str]  # to compare with a bill

    @property
    def net_kw(self) -> "pd.Series[float]":
        return self.power["load_kw"] - self.power.get("pv_kw", 0.0)


def named_columns(file: UserFile, names: Sequence[str], flag: str) -> Columns:
    """With no name given, the one column whose name fits the file's role, or else the reader's choice."""
    fitting = [] if names else [name for name in file.columns if _NAMED[file.role].search(name)]
    chosen: Sequence[str | None] = names or (fitting if len(fitting) == 1 else [None])
    return [(file, file.read(name, flag)) for name in chosen]


def meter_columns(
    meter: UserFile, export_file: UserFile | None, imports: Sequence[str], exports: Sequence[str]
) -> tuple[Columns, Columns]:
    """The import and the export. `none` says that there is no export."""
    names = [name for name in meter.columns if not _NOT_ENERGY.search(name)]
    likely_out = [name for name in names if _EXPORT.search(name)]
    likely_in = [name for name in names if _IMPORT.search(name) and name not in likely_out]
    if likely_out and not likely_in and len(names) == len(likely_out) + 1:
        likely_in = [name for name in names if name not in likely_out]
    if len(names) == 1 and "rows" not in meter.settings:
        labels = next((pair for pair in _LABELS if all(map(meter.has_rows, pair))), None)
        likely_in, likely_out = ([labels[0]], [labels[1]]) if labels else ([], [])
    if len(names) == 1 and not (imports or likely_in) and _only_export(meter):
        raise InputError(
            f"{meter.path}: seems to hold the export alone; give it as --export-file, and the import as "
            f"--meter. If it is the import, add --import-column {quote(names[0])}"
        )
    first: Sequence[str | None] = imports or _one(meter, likely_in, "import") or [None]
    bought = [(meter, meter.read(name, "--import-column")) for name in first]
    unread = [name for name in likely_out if name not in [reading.column for _, reading in bought]]
    second: Sequence[str | None] = exports or ([None] if export_file else _one(meter, unread, "export"))
    file = export_file or meter
    sold = [(file, file.read(name, "--export-column")) for name in second if name != "none"]
    return bought, sold


def _only_export(meter: UserFile) -> bool:
    """Judged by the first lines, since a sensor's name may stand in each row and not in the header."""
    with meter.path.open("rb") as file:
        rows = file.read(2000).decode(errors="ignore").splitlines()[1:-1]
    return bool(rows) and all(_EXPORT.search(row) and not _IMPORT.search(row) for row in rows)


def _one(meter: UserFile, names: list[str], direction: str) -> list[str]:
    """Several may be phases or tariff registers, which add up, or a total beside its parts."""
    if len(names) < 2:
        return names
    problem = f"{meter.path}: the {direction} may be in {listed(names, 20)}"
    if not meter.questions.on_terminal:
        raise InputError(f"{problem}; name it with --{direction}-column, once for each column to add up")
    print(problem)
    question = f"The {direction} column, or several with ' + ' between them"
    return meter.questions.ask(question, lambda text: [name.strip('" ') for name in text.split(" + ")])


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
    parts = {role: _added(each, grid, zone) for role, each in columns.items() if each}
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
    totals = [
        f"{role.capitalize()}: {table[role].sum() * grid.hours:,.1f} kWh, at most {table[role].max():,.4g} kW"
        f" ({' + '.join(quoted(reading.column) for _, reading in columns[role])} of "
        f"{columns[role][0][0].path.name})"
        for role in parts
    ]
    power = _load_and_solar(table, grid.hours, notes, warnings)
    warnings += _doubts(power, "load" if "load" in parts else "meter")
    return History(power, grid.minutes, "pv_kw" in power and "solar" not in parts, totals)


def _added(columns: Columns, grid: SlotGrid, zone: ZoneInfo) -> "pd.Series[float]":
    means = pd.concat([on_slots(reading, grid, file.path) for file, reading in columns], axis=1, sort=True)
    return means.sum(axis=1, skipna=False).tz_convert(zone)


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


def trial(known: "pd.Series[float]", minutes: int) -> tuple[datetime, int, float]:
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
        "and three weeks to be of use. Export more, or fill short gaps with --set FILE.gaps=hold"
    )


def span_text(times: "pd.Index[pd.Timestamp] | pd.DatetimeIndex") -> str:
    return f"{times[0]:%Y-%m-%d %H:%M} to {times[-1]:%Y-%m-%d %H:%M}"
