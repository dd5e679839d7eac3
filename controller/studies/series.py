"""A run slot by slot, as charts and as a table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from controller.studies.report import Chart, Column, Table
from controller.studies.runs import Run
from controller.studies.span import Span
from gridmodel.arrays import Floats

CHART_DAYS = 7
MAX_LINES = 6


def over_time(span: Span, title: str, lines: Mapping[str, Floats], unit: str) -> Chart:
    """Slot means. Of a long span, only the first days."""
    count = min(span.slots, CHART_DAYS * span.slots_a_day)
    edges = span.site.time_grid.window(span.start, count + 1).tz_convert(span.site.zone)
    held = {name: np.append(values[:count], values[count - 1]) for name, values in lines.items()}
    return Chart(title + f", first {CHART_DAYS} days" * (count < span.slots), edges, held, unit, kind="step")


def largest(names: Sequence[str], rows: Floats) -> tuple[dict[str, Floats], str]:
    """The rows that are worth a line, and what a title must add if some are left out."""
    sizes = np.abs(rows).sum(axis=1)
    kept = sorted(np.argsort(-sizes, kind="stable")[:MAX_LINES])
    return {names[k]: rows[k] for k in kept}, f", {MAX_LINES} of {len(names)}" * (len(names) > MAX_LINES)


def dispatch_charts(span: Span, run: Run) -> list[Chart]:
    """Fig. 7 of the paper."""
    site, truth = span.site, span.truth
    prices = {"import": truth.import_price}
    if (truth.export_price != truth.import_price).any():
        prices["export"] = truth.export_price
    charts = [over_time(span, "Price", prices, f"{site.currency}/kWh")]
    owners = np.flatnonzero(site.batteries.capacity_kwh)
    names = [site.microgrids[n].name for n in owners]
    if names:
        lines, suffix = largest(names, run.schedule.battery_kw[owners])
        charts.append(over_time(span, f"Battery power (> 0 charges){suffix}", lines, "kW"))
        opening_kwh = site.batteries.capacity_kwh * site.batteries.initial_soc
        edges_kwh = np.column_stack([opening_kwh, run.stored_kwh])[:, : len(charts[0].x)]
        stored = {name: edges_kwh[site.index[name]] for name in lines}
        charts.append(
            replace(over_time(span, f"Stored energy{suffix}", {}, "kWh"), lines=stored, kind="line")
        )
    if site.links:
        lines, suffix = largest([link.name for link in site.links], run.schedule.sent_kw)
        charts.append(over_time(span, f"Link power (> 0 from first to second){suffix}", lines, "kW"))
    return charts


def slot_table(span: Span, run: Run, more: Mapping[str, Floats]) -> Table:
    """One row for each slot, with `more` columns first."""
    site, truth = span.site, span.truth
    columns = {"import_price": truth.import_price, "export_price": truth.export_price, **more}
    columns |= {"substation_kw": run.substation_kw, "violations": run.broken}
    if site.feeder:
        columns["lowest_voltage_pu"] = run.lowest_pu
    by_microgrid = {
        "load_kw": truth.load_kw,
        "renewable_kw": truth.renewable_kw,
        "battery_kw": run.schedule.battery_kw,
        "curtail_kw": run.schedule.curtail_kw,
        "grid_kw": run.grid_kw,
        "energy_kwh": run.stored_kwh,
    }
    for name, n in site.index.items():
        columns |= {f"{name}_{key}": rows[n] for key, rows in by_microgrid.items()}
    columns |= {f"{link.name}_sent_kw": run.schedule.sent_kw[k] for k, link in enumerate(site.links)}
    times = [start.isoformat() for start in span.starts.tz_convert(site.zone)]
    rows = list(zip(times, *(values.tolist() for values in columns.values()), strict=True))
    return Table("by_slot", "Each slot", [Column(key, key) for key in ("time", *columns)], rows)
