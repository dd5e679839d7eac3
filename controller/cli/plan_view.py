"""A plan for people and for spreadsheets."""

import csv
from collections import Counter
from collections.abc import Iterator
from typing import TextIO

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from controller.planning.evaluation import Evaluator
from controller.planning.network import make_network
from controller.planning.problem import Problem
from controller.planning.result import Plan
from controller.studies.uncontrolled import with_islands_balanced
from gridmodel.arrays import Floats
from gridmodel.mpc import State
from gridmodel.schedule import Schedule
from gridmodel.site import Site

MAX_COLUMNS = 3  # with more batteries than this, the table shows their sum
MAX_ASSETS = 5


def write_csv(plan: Plan, out: TextIO) -> None:
    document = plan.to_dict()
    columns = {"time": document["slots"]}
    keys = "import_price export_price estimated substation_kw lowest_voltage_pu highest_voltage_pu"
    columns |= {key: document[key] for key in keys.split()}
    for name, series in (*document["microgrids"].items(), *document["links"].items()):
        columns |= {f"{name}_{key}": values for key, values in series.items() if key != "assets"}
    for n, name, kind, _ in _named(plan):
        shown = document["microgrids"][plan.microgrids[n]]["assets"][name]
        columns |= {f"{plan.microgrids[n]}.{name}.{key}": shown[key] for key in plan.outputs[kind]}
    csv.writer(out, lineterminator="\n").writerows([list(columns), *zip(*columns.values(), strict=True)])


def _named(plan: Plan) -> list[tuple[int, str, str, int]]:
    """The assets that the microgrid's own columns do not already show."""
    batteries = Counter(n for n, _, kind, _ in plan.assets if kind == "battery")
    return [
        (n, name, kind, k)
        for n, name, kind, k in plan.assets
        if kind not in ("renewable", "load") and (kind != "battery" or batteries[n] > 1)
    ]


def _asset_columns(plan: Plan) -> Iterator[tuple[str, Floats, str]]:
    """Each one's power, and a store's temperature; or where there are many, each kind's sum."""
    named = _named(plan)
    if len(named) > MAX_ASSETS:
        for kind in dict.fromkeys(kind for _, _, kind, _ in named if kind != "battery"):
            yield f"{kind}\nkW", plan.outputs[kind]["kw"].sum(axis=0), "z.1f"
        return
    for n, name, kind, k in named:
        heading = name if len(plan.microgrids) == 1 else f"{plan.microgrids[n]}\n{name}"
        yield f"{heading}\nkW", plan.outputs[kind]["kw"][k], "z.1f"
        if "temperature_c" in plan.outputs[kind]:
            yield "°C", plan.outputs[kind]["temperature_c"][k], "z.1f"


def warnings(site: Site, plan: Plan) -> list[str]:
    """What the reader must know before trusting the plan."""
    times, found = plan.forecast.slots.tz_convert(site.zone), []
    if not plan.exact:
        found.append(
            f"The relaxation is inexact here (cone gap {plan.cone_gap:.3g}): it claims "
            f"{plan.lower_bound:,.2f}, and its setpoints really cost {plan.objective:,.2f}. "
            "Do not dispatch them; use --method sequential."
        )
    verb = "was relaxed" if plan.exact else "is broken"
    found += [f"A limit {verb}: {limit}, {times[limit.slot]:%a %H:%M}." for limit in plan.relaxed]
    if plan.forecast.estimated.any():
        first = times[int(plan.forecast.estimated.argmax())]
        found.append(f"{plan.forecast.estimated.sum()} slots rest on estimates, from {first:%a %H:%M}.")
    found += [
        f"{m.name} has no load_kw, so its load is not known here."
        for m in site.microgrids
        if m.load_kw is None
    ]
    return found


def show_plan(site: Site, plan: Plan) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    console.print(_schedule(site, plan))
    first = plan.forecast.slots[0].tz_convert(site.zone)
    console.print(
        f"{site.name}: {len(plan.forecast.slots)} slots from {first:%Y-%m-%d %H:%M %Z}", style="bold"
    )
    summary = Table.grid(padding=(0, 2))
    for row in _summary(site, plan):
        summary.add_row(*row)
    console.print(summary)


def _summary(site: Site, plan: Plan) -> list[tuple[str, str]]:
    state, hours, flows, currency = State.initial(site), plan.forecast.hours, plan.flows, site.currency
    rows = [
        ("Status", f"{plan.status} ({plan.method}; iterations: {plan.iterations})"),
        ("Objective", f"{plan.objective:,.2f} {currency}"),
    ]
    schedule = with_islands_balanced(site, plan.forecast, Schedule.idle(site, len(hours)))
    if idle := Evaluator(Problem(site, state, plan.forecast), make_network(site)).evaluate(schedule):
        breaks = ", ".join(dict.fromkeys(limit.limit for limit in idle.broken() if not site.off_grid.all()))
        rows.append(
            ("Idle", f"{idle.costs.total:,.2f} {currency}" + (f", breaking {breaks}" if breaks else ""))
        )
        rows.append(("Saving", f"{idle.costs.total - plan.objective:z,.2f} {currency}"))
    if site.batteries.capacity_kwh.any():
        stored = f"{state.stored_kwh.sum():,.1f} kWh, ending at {plan.energy_kwh[:, -1].sum():,.1f}"
        rows.append(("Stored", stored))
    lost = {"feeder": flows.feeder_loss_kw, "batteries": flows.battery_loss_kw, "links": flows.link_loss_kw}
    lost["curtailed"] = plan.curtail_kw.sum(axis=0)
    if losses := [f"{name} {kw @ hours:,.1f}" for name, kw in lost.items() if kw.any()]:
        rows.append(("Lost, kWh", ", ".join(losses)))
    if plan.reactive_kvar.any():
        absorbed, supplied = ((sign * plan.reactive_kvar).clip(0).sum(axis=0) @ hours for sign in (1, -1))
        rows.append(("Reactive, kvarh", f"absorbed {absorbed:,.1f}, supplied {supplied:,.1f}"))
    if site.feeder:
        rows.append(
            ("Voltage", f"{plan.lowest_voltage_pu.min():.4f} to {plan.highest_voltage_pu.max():.4f} pu")
        )
    if plan.cone_gap is not None:
        rows.append(("Cone gap", f"{plan.cone_gap:.2g}"))
    return rows


def _schedule(site: Site, plan: Plan) -> Table:
    capacity = site.batteries.capacity_kwh
    owners = np.flatnonzero(capacity).tolist()
    groups = {site.microgrids[n].name: [n] for n in owners} if len(owners) <= MAX_COLUMNS else {"all": owners}
    columns: list[tuple[str, Floats, str]] = []
    if has_grid := not site.off_grid.all():
        columns.append(("price", plan.forecast.import_price, ".3f"))
    if not site.feeder:
        columns.append(("load\nkW", plan.forecast.load_kw.sum(axis=0), "z.1f"))
        columns.append(("renewable\nkW", plan.forecast.renewable_kw.sum(axis=0), "z.1f"))
    for name, rows in groups.items():
        columns.append((f"{name}\nkW", plan.battery_kw[rows].sum(axis=0), "z.1f"))
        columns.append(("SoC", plan.energy_kwh[rows].sum(axis=0) / capacity[rows].sum(), "z.0%"))
    columns += _asset_columns(plan)
    if plan.shed_kw.any():
        columns.append(("shed\nkW", plan.shed_kw.sum(axis=0), ".1f"))
    if site.links:
        columns.append(("links\nkW", np.abs(plan.sent_kw).sum(axis=0), ".0f"))
    if plan.curtail_kw.any():
        columns.append(("curtail\nkW", plan.curtail_kw.sum(axis=0), ".1f"))
    if plan.reactive_kvar.any():
        columns.append(("absorb\nkvar", plan.reactive_kvar.sum(axis=0), "z.1f"))
    if has_grid:
        columns.append(("grid\nkW", plan.flows.substation_kw, "z.0f" if site.feeder else "z.1f"))
    if site.feeder:
        columns.append(("lowest\npu", plan.lowest_voltage_pu, ".3f"))

    note = "Battery kW > 0 charges; SoC is at the slot's end." + " * is estimated." * bool(
        plan.forecast.estimated.any()
    )
    table = Table("slot", box=box.SIMPLE_HEAD, caption=note, collapse_padding=True, pad_edge=False)
    for heading, _, _ in columns:
        table.add_column(heading, justify="right")
    for t, slot in enumerate(plan.forecast.slots.tz_convert(site.zone)):
        table.add_row(
            f"{slot:%H:%M}" + "*" * bool(plan.forecast.estimated[t]),
            *(format(v[t], form) for _, v, form in columns),
        )
    return table
