"""How far ahead a controller must look: Tables 2 and 3 of the paper."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np

from controller.studies.optimum import optimum
from controller.studies.report import Chart, Column, Report, Table
from controller.studies.runs import controlled, saving_kept
from controller.studies.span import Span
from controller.studies.variants import has_forecast_noise, with_batteries, with_window
from controller.studies.workers import Workers
from gridmodel.errors import InputError
from gridmodel.site import Site

SIZES = ((1, 1.0), (1, 1 / 3), (2, 1.0), (2, 1 / 3))  # factors on capacity and on power
PAPER_BATTERY = (100, 30, 30)  # kWh, and kW each way
# Relative errors in percent, by window in hours, in the order of SIZES: Liu et al. 2018, Tables 2 and 3.
PAPER = {
    "perfect": {
        1: (0.93, 0.55, 1.13, 0.57),
        2: (0.35, 0.24, 0.59, 0.41),
        3: (0.31, 0.22, 0.23, 0.38),
        4: (0.71, 0.35, 0.80, 0.49),
        5: (1.10, 0.42, 1.18, 0.50),
        6: (0.44, 0.25, 0.68, 0.40),
        7: (0.34, 0.23, 0.60, 0.34),
        8: (0.35, 0.21, 0.56, 0.31),
    },
    "noisy": {
        1: (0.93, 0.55, 1.13, 0.57),
        2: (0.35, 0.24, 0.59, 0.41),
        3: (0.31, 0.22, 0.51, 0.38),
        4: (0.72, 0.34, 0.95, 0.49),
        5: (1.10, 0.41, 1.29, 0.50),
        6: (0.45, 0.25, 0.64, 0.40),
        7: (0.35, 0.22, 0.57, 0.34),
        8: (0.35, 0.21, 0.55, 0.31),
    },
}
LARGE_SITE = 20  # microgrids
METHOD = (
    "Each row is a closed loop, against perfect foresight with the same batteries. They are the site's own, "
    "then with a third of the power, with twice the capacity, and with both.",
    "The error is (cost - optimum) / optimum, as in the paper. It divides by a cost of which little can be "
    "controlled, so read the saving kept beside it.",
    "The paper's figures are shown where the batteries are its own. They use other loads and prices.",
)


def windows(span: Span, workers: Workers, asked: Sequence[float] = ()) -> Report:
    site = span.site
    batteries = [m.battery for m in site.microgrids if m.battery]
    if not batteries:
        raise InputError(
            f"{site.path.name}: no microgrid has a battery, so the window changes nothing; "
            "add a [microgrid.battery]"
        )
    hours, forecasts, warnings = _choices(site, asked)
    spans = [span.on(_resized(site, *factors)) for factors in SIZES]
    per_run = len(site.microgrids) * span.slots
    optima = workers.run("Optima", [partial(optimum, sized) for sized in spans], per_run // 10)
    cells = list(product(forecasts, range(len(SIZES)), hours))
    jobs = [partial(controlled, span.on(with_window(spans[k].site, h)), forecast) for forecast, k, h in cells]
    runs = workers.run("Closed loops", jobs, len(jobs) * per_run)

    ratings = {(b.capacity_kwh, b.max_charge_kw, b.max_discharge_kw) for b in batteries}
    kwh, kw, _ = min(ratings)
    labels = [
        f"{kwh * a:.4g} kWh, {kw * b:.4g} kW" if len(ratings) == 1 else _factors(a, b) for a, b in SIZES
    ]
    rows, errors, kept = [], [], []
    for (forecast, k, window), run in zip(cells, runs, strict=True):
        best, paper = optima[k].run.cost, PAPER[forecast].get(int(window)) if window % 1 == 0 else None
        error = (run.cost - best) / abs(best) if best else None
        theirs = round(paper[k] / 100, 4) if paper and ratings == {PAPER_BATTERY} else None
        errors.append(np.nan if error is None else error)
        kept.append(saving_kept(run.tally.idle_cost, run.cost, best))
        costs = run.cost, best, run.tally.idle_cost
        rows.append((forecast, labels[k], window, error, theirs, kept[-1], run.tally.violations, *costs))
    columns = [
        Column("forecast", "Forecast"),
        Column("battery", "Each battery"),
        Column("window_hours", "Window, h", "g"),
        Column("relative_error", "Error", "z.3%"),
        Column("paper_relative_error", "Paper" * (ratings == {PAPER_BATTERY}), ".2%"),
        Column("saving_kept", "Kept", "z.2%"),
        Column("violations", "Violations", ","),
        *(Column(key, "") for key in ("objective", "optimum", "idle")),
    ]
    shape = len(forecasts), len(SIZES), len(hours)
    charts = []
    for title, values in ("Saving kept", kept), ("Relative error", errors):
        for forecast, percents in zip(forecasts, 100 * np.reshape(values, shape), strict=True):
            lines = dict(zip(labels, percents, strict=True))
            charts.append(Chart(f"{title}, {forecast} forecasts", hours, lines, "%", "window, h", "point"))
    own = np.reshape(kept, shape)[-1, 0]
    return Report(
        name="windows",
        title=f"Windows and batteries on {site.name}",
        span=span,
        headlines={f"Saving kept with {hours[k]:g} h": f"{own[k]:z.2%}" for k in (0, -1)},
        tables=[Table("cells", "Against perfect foresight", columns, rows)],
        charts=charts,
        warnings=warnings,
        method=METHOD,
    )


def _choices(site: Site, asked: Sequence[float]) -> tuple[list[float], list[str], list[str]]:
    """The windows in whole slots, the forecasts, and what was left out."""
    wanted, warnings = asked or range(1, 9), []
    if not asked and len(site.microgrids) > LARGE_SITE:
        wanted = (2, 8)
        warnings.append("The site is large, so two windows were tried. Ask for others with --window-hours.")
    hours = sorted({max(round(h / site.time_grid.hours), 1) * site.control.slot_minutes / 60 for h in wanted})
    if has_forecast_noise(site):
        return hours, ["perfect", "noisy"], warnings
    return hours, ["perfect"], [*warnings, "The site sets no forecast_sigma_kw, so no noise was tried."]


def _resized(site: Site, capacity: float, power: float) -> Site:
    return with_batteries(
        site,
        lambda battery: {
            "capacity_kwh": battery.capacity_kwh * capacity,
            "max_charge_kw": battery.max_charge_kw * power,
            "max_discharge_kw": battery.max_discharge_kw * power,
        },
    )


def _factors(capacity: float, power: float) -> str:
    return f"{capacity:.0%} kWh, {power:.0%} kW"
