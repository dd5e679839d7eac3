"""The yearly saving and the payback of each battery size."""

import calendar
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from controller.studies.report import Chart, Column, Report, Table
from controller.studies.sizing.bills import Bills, bills, per_year
from controller.studies.sizing.trials import (
    HISTORY_DAYS,
    MAX_RUN_SIZES,
    MIN_HISTORY_DAYS,
    Trial,
    sample,
    sizes_to_run,
    stake,
    trials,
)
from controller.studies.span import Span
from controller.studies.workers import Workers
from gridmodel.assets.battery import Battery
from gridmodel.errors import InputError
from gridmodel.settings.base import LARGEST_NUMBER
from gridmodel.site import Site

CAPACITY_FACTORS, POWER_FACTORS = (0.25, 0.5, 1, 1.5, 2), (0.5, 1, 2)  # of the site's own battery
MAX_SIZES = 60
MAX_PAYBACK_YEARS = 100
MIN_MONTH_WEIGHT = 0.6  # of the best covered month's days; below it, the seasons are uneven
LIFE_YEARS = 15  # few batteries are warranted for longer
METHOD = (
    "Foresight is one plan for each calendar month, with load, generation and prices known. It is a ceiling "
    "that no controller reaches. The inverter stores any surplus and covers any deficit. It needs no "
    "forecast, so a real one can match it.",
    "The figure for coopgrid is foresight less the closed loop's shortfall. That is measured by backtests "
    "with learned forecasts on a sample of the days, and scaled to the year mainly by the gap between "
    f"foresight and the inverter. Up to {MAX_RUN_SIZES} sizes are each run. Of more, three are, and the "
    "shortfall of the others is interpolated by their saving with foresight.",
    "Each saving is against the same site with no battery. Energy is scaled from the days on file to 365. "
    "A demand charge is taken on each month's own peak, and is scaled to 12 months, each weighted by its "
    "days on file. Both ways open and close each month with the same stored energy.",
    "Payback is the price over the yearly saving. It counts no interest, ageing or change of tariff. "
    "A wear cost in the site file steers the plans but is not taken off the saving, as the price pays for "
    "it. Efficiency, standby draw, SoC band and reserve are those of the site's battery. Its inverter_kw, "
    "min_kw and charge_curve hold for one size alone, and are left out.",
)


@dataclass(frozen=True)
class Price:
    """Of a battery, installed."""

    per_kwh: float
    per_kw: float
    fixed: float

    def of(self, battery: Battery) -> float:
        return self.fixed + self.per_kwh * battery.capacity_kwh + self.per_kw * battery.max_discharge_kw


@dataclass(frozen=True)
class Size:
    """One row of the result. Savings are per year."""

    capacity_kwh: float
    power_kw: float
    foresight_saving: float
    demand_saving: float  # the part of it that is a demand charge
    inverter_saving: float
    cycles_per_year: float
    price: float | None
    coopgrid_saving: float | None = None
    closed_loop: str | None = None  # "run" or "interpolated"

    @property
    def coopgrid_payback_years(self) -> float | None:
        return self._payback(self.coopgrid_saving or 0.0)

    @property
    def inverter_payback_years(self) -> float | None:
        return self._payback(self.inverter_saving)

    @property
    def foresight_payback_years(self) -> float | None:
        return self._payback(self.foresight_saving)

    def _payback(self, saving: float) -> float | None:
        return self.price / saving if self.price and self.price < MAX_PAYBACK_YEARS * saving else None


def batteries(site: Site, capacities_kwh: Sequence[float], powers_kw: Sequence[float]) -> list[Battery]:
    if len(site.microgrids) > 1 or site.feeder:
        raise InputError(
            f"{site.path.name}: the sizes study is for one microgrid with no feeder; "
            "for this site, the windows study varies the batteries"
        )
    for flag, values in ("--battery-kwh", capacities_kwh), ("--battery-kw", powers_kw):
        if not all(0 < value <= LARGEST_NUMBER for value in values):
            raise InputError(f"{flag}: must be a finite number above 0")
    own = site.microgrids[0].battery or Battery(capacity_kwh=1, max_charge_kw=0, max_discharge_kw=0)
    if not own.max_discharge_kw and not (capacities_kwh and powers_kw):
        raise InputError(f"{site.path.name}: has no battery to scale; give --battery-kwh and --battery-kw")
    capacities = sorted(set(capacities_kwh or [own.capacity_kwh * factor for factor in CAPACITY_FACTORS]))
    powers = sorted(set(powers_kw or [own.max_discharge_kw * factor for factor in POWER_FACTORS]))
    if (count := len(capacities) * len(powers)) > MAX_SIZES:
        raise InputError(f"--battery-kwh and --battery-kw make {count} sizes; the limit is {MAX_SIZES}")
    own = own.model_copy(update={"inverter_kw": None, "min_kw": 0.0, "charge_curve": ()})  # of one product
    return [
        own.model_copy(update={"capacity_kwh": kwh, "max_charge_kw": kw, "max_discharge_kw": kw})
        for kwh, kw in product(capacities, powers)
    ]


def sizes(
    stretches: list[Span], tried: list[Battery], price: Price | None, loop_days: int, workers: Workers
) -> Report:
    site, slots = stretches[0].site, sum(stretch.slots for stretch in stretches)
    grid, days = site.time_grid, slots / site.time_grid.per_day
    span = replace(stretches[0], slots=grid.number(stretches[-1].end) - grid.number(stretches[0].start))
    without = bills(stretches, None)
    jobs = [partial(bills, stretches, battery, without.net_kw) for battery in tried]
    found = workers.run("Sizes", jobs, len(jobs) * slots * span.steps_per_slot // 50)
    rows = [_size(battery, own, without, price) for battery, own in zip(tried, found, strict=True)]
    if runs := sample(stretches, loop_days):
        chosen = sizes_to_run(tried)
        results = trials(runs, [tried[k] for k in chosen], workers)
        rows = _with_closed_loop(rows, dict(zip(chosen, results, strict=True)))
    yearly_cost, currency = sum(per_year(without.inverter)), site.currency
    run_days = sum(run.slots for run in runs) / grid.per_day
    headlines = {"A year with no battery": f"{yearly_cost:z,.0f} {currency}", "Scaled from": _days(days)}
    for way in ("coopgrid" if runs else "foresight", "inverter") if price else ():
        paying = [(years, k) for k, row in enumerate(rows) if (years := getattr(row, f"{way}_payback_years"))]
        years, k = min(paying, key=lambda own: round(own[0], 1), default=(0, 0))  # of equals, the least
        best = f"{rows[k].capacity_kwh:g} kWh, {rows[k].power_kw:g} kW: {years:.1f} years"
        headlines[f"Best payback, {way}"] = best if paying else "none"
    return Report(
        name="sizes",
        title=f"Battery sizes for {site.name}",
        span=span,
        headlines=headlines,
        tables=[_table(site, rows, price is not None, bool(runs))],
        charts=list(_charts(rows, currency, price is not None, bool(runs))),
        warnings=[
            *_loop_warnings(span, rows, run_days, loop_days),
            *_warnings(span, days, without, found, price is not None),
        ],
        method=METHOD,
        figures={
            "days": days,
            "closed_loop_days": run_days,
            "closed_loop_starts": [run.to_dict()["start"] for run in runs],
            "covers_seasons": not _thin_months(without),
            "yearly_cost_without_battery": yearly_cost,
            "battery_price": asdict(price) if price else None,
        },
    )


def _size(battery: Battery, own: Bills, without: Bills, price: Price | None) -> Size:
    energy, demand = np.subtract(per_year(without.foresight), per_year(own.foresight)).tolist()
    daily_kwh = sum(b.discharged_kwh for b in own.foresight) / sum(b.days for b in own.foresight)
    return Size(
        capacity_kwh=battery.capacity_kwh,
        power_kw=battery.max_discharge_kw,
        foresight_saving=energy + demand,
        demand_saving=demand,
        inverter_saving=sum(per_year(without.inverter)) - sum(per_year(own.inverter)),
        cycles_per_year=365 * daily_kwh / battery.capacity_kwh,
        price=price.of(battery) if price else None,
    )


def _with_closed_loop(rows: list[Size], run: dict[int, Trial]) -> list[Size]:
    savings, losses = zip(
        *sorted((rows[k].foresight_saving, own.loss) for k, own in run.items()), strict=True
    )
    found = []
    for k, row in enumerate(rows):
        loss = run[k].loss if k in run else float(np.interp(row.foresight_saving, savings, losses))
        saving = row.foresight_saving - loss * stake(row.foresight_saving, row.inverter_saving)
        found.append(replace(row, coopgrid_saving=saving, closed_loop="run" if k in run else "interpolated"))
    return found


def _table(site: Site, rows: list[Size], priced: bool, looped: bool) -> Table:
    columns = [
        Column("capacity_kwh", "kWh", "g"),
        Column("power_kw", "kW", "g"),
        Column("coopgrid_saving", "coopgrid" * looped, "z,.0f"),
        Column("closed_loop", ""),
        Column("inverter_saving", "Inverter", "z,.0f"),
        Column("foresight_saving", "Ceiling", "z,.0f"),
        Column("demand_saving", "Of that, demand" * bool(site.demand), "z,.0f"),
        Column("cycles_per_year", "Cycles" * (not priced), ",.0f"),
        Column("price", "Price" * priced, ",.0f"),
        Column("coopgrid_payback_years", "Payback, years" * (priced and looped), ".1f"),
        Column("inverter_payback_years", "Inverter's payback" * priced, ".1f"),
        Column("foresight_payback_years", "Ceiling's payback" * (priced and not looped), ".1f"),
    ]
    cells = [[getattr(row, column.key) for column in columns] for row in rows]
    return Table("sizes", f"Saving in a year, {site.currency}", columns, cells)


def _charts(rows: list[Size], currency: str, priced: bool, looped: bool) -> Iterator[Chart]:
    """A line for each power under coopgrid. The others have one, at their best power for each capacity."""
    capacities, powers = sorted({r.capacity_kwh for r in rows}), sorted({r.power_kw for r in rows})
    kinds = [
        ("Saving in a year", "saving", currency, np.fmax),
        ("Payback", "payback_years", "years", np.fmin),
    ]
    for title, figure, unit, better in kinds[: 1 + priced]:
        coopgrid, foresight, inverter = (
            np.array([getattr(row, f"{way}_{figure}") for row in rows], float).reshape(-1, len(powers))
            for way in ("coopgrid", "foresight", "inverter")
        )
        way, by_power = ("coopgrid", coopgrid) if looped else ("foresight", foresight)
        lines = {f"{way}, {kw:g} kW": line for kw, line in zip(powers, by_power.T, strict=True)}
        lines["inverter, best power"] = better.reduce(inverter, axis=1)
        if looped:
            lines["perfect foresight"] = better.reduce(foresight, axis=1)
        yield Chart(title, capacities, lines, unit, "Capacity, kWh", "point", from_zero=True)


def _loop_warnings(span: Span, rows: list[Size], run_days: float, asked_days: int) -> Iterator[str]:
    if not run_days:
        cause = f"needs over {MIN_HISTORY_DAYS} days of data" if asked_days else "was not run"
        yield (
            f"The closed loop {cause}, so coopgrid's own saving is unknown. Do not buy on the ceiling: it "
            "takes perfect foresight, and under a demand charge much of it may be out of reach."
        )
        return
    run = [f"{row.capacity_kwh:g} kWh with {row.power_kw:g} kW" for row in rows if row.closed_loop == "run"]
    others = f" The other sizes are interpolated; name at most {MAX_RUN_SIZES} to have each run."
    yield (
        f"The saving of coopgrid is an estimate from {_days(run_days)} of the closed loop, at "
        f"{', '.join(run)}.{others * (len(run) < len(rows))} The ceiling takes perfect foresight."
    )
    if span.steps_per_slot == 1:
        yield "The data is no finer than a slot. That flatters coopgrid, which sees each slot's mean at once."
    if (
        span.site.demand
        and run_days + HISTORY_DAYS < 0.9 * span.slots / span.slots_a_day
        and asked_days < 365
    ):
        yield (
            "One missed peak loses a month's demand saving, so a sample of months can be far off. "
            "Before you buy, run the size that you favour with --loop-days 365."
        )
    paybacks = [row.coopgrid_payback_years or np.inf for row in rows if row.price]
    if paybacks and min(paybacks) > LIFE_YEARS:
        yield f"No size pays back within {LIFE_YEARS} years, which is about as long as a battery lasts."


def _days(days: float) -> str:
    return f"{days:,.0f} day{'s' * (round(days) != 1)}"


def _thin_months(without: Bills) -> list[str]:
    months = [(bill.month - 1) % 12 for bill in without.inverter]
    days = np.bincount(months, [bill.days for bill in without.inverter], minlength=12)
    return [calendar.month_abbr[k + 1] for k in range(12) if days[k] < MIN_MONTH_WEIGHT * max(days.max(), 28)]


def _warnings(span: Span, days: float, without: Bills, found: list[Bills], priced: bool) -> Iterator[str]:
    site = span.site
    if thin := _thin_months(without):
        lacking = "no month is well covered" if len(thin) == 12 else f"little or none of {', '.join(thin)}"
        yield (
            f"The year is scaled from {_days(days)} that do not cover the seasons evenly ({lacking}). "
            "Sun, heating and prices differ by season, so the true figure may be far off. Use a whole year."
        )
    if (skipped := span.slots / span.slots_a_day - days) > 0.01:
        yield f"{skipped:,.1f} days are left out, in gaps or in pieces of less than a day between them."
    if site.demand and days < 0.9 * 30 * len({b.month for b in without.inverter}):
        yield "Some months are on file only in part. Their true peaks may be higher, and harder to shave."
    if any(bill.overloaded for own in (without, *found) for bill in (*own.foresight, *own.inverter)):
        yield "The import passes max_import_kw in some cases. Holding it costs foresight part of its saving."
    if span.step.total_seconds() > 15 * 60:
        yield (
            f"The data has steps of {span.step.total_seconds() / 60:g} minutes, which hide short peaks, "
            "so a low power looks better than it is."
        )
    if not priced:
        yield "For the payback, give the battery's price: --cost-per-kwh, --cost-per-kw or --cost-fixed."
