"""The demo in a terminal: a live table, and the closing summary."""

from rich.console import Group, RenderableType
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from controller.demo.summary import DemoSummary
from controller.logs import printable
from gridmodel.site import Site

MOST_ROWS = 12
COLUMNS = {
    "Load kW": "load_kw",
    "Renewable kW": "renewable_kw",
    "Battery kW": "battery_kw",
    "Grid kW": "grid_kw",
}


def live_view(site: Site, summary: DemoSummary, slots: int | None) -> RenderableType:
    totals = summary.totals
    table = Table("Microgrid", box=None, pad_edge=False)
    for title in (*COLUMNS, "Volts pu", "SoC"):
        table.add_column(title, justify="right")
    for name, reading in list(summary.readings.items())[:MOST_ROWS]:
        powers = (_shown(getattr(reading, key), "z.1f") for key in COLUMNS.values())
        bar = ProgressBar(1, reading.soc or 0, width=10, finished_style="bar.complete")
        table.add_row(Text(name), *powers, _shown(reading.voltage_pu, ".3f"), _shown(reading.soc, ".0%"), bar)
    if len(summary.readings) > MOST_ROWS:
        table.add_row(f"and {len(summary.readings) - MOST_ROWS} more")
    flows = {link: kw for reading in summary.readings.values() for link, kw in reading.links.items()}
    links = ", ".join(f"{link} {kw:z.1f}" for link, kw in list(flows.items())[:6])
    count = f"slot {totals['slots']}" + (f" of {slots}" if slots else "")
    return Group(
        Text(f"{site.name}  {summary.time.astimezone(site.zone):%a %d %b %H:%M}  {count}", style="bold"),
        table,
        *([Text(f"Links, kW: {links}")] if links else []),
        Text(progress_line(summary)),
    )


def progress_line(summary: DemoSummary) -> str:
    totals = summary.totals
    money = f"cost {totals['cost']:,.2f}, idle {totals['idle_cost']:,.2f} {printable(totals['currency'])}"
    return f"{money}; slots with a violation: {totals['violations']}"


def closing_lines(summary: DemoSummary) -> list[str]:
    totals, currency = summary.totals, printable(summary.totals["currency"])
    losses = ", ".join(f"{kind} {kwh:,.1f}" for kind, kwh in totals["losses_kwh"].items())
    rows = {
        "Slots": f"{totals['slots']}, with {totals['setpoints_applied']} setpoints applied",
        "Cost": f"{totals['cost']:,.2f} {currency}",
        "Idle cost": f"{totals['idle_cost']:,.2f} {currency}, with batteries and links at rest",
        "Saving": f"{totals['idle_cost'] - totals['cost']:z,.2f} {currency}, not counting stored energy",
        "Stored, kWh": "{start:,.1f} at the start, {end:,.1f} at the end".format(**totals["stored_kwh"]),
        "Losses, kWh": losses,
        "Violations": f"{totals['violations']} slots; idle would have had {totals['idle_violations']}",
    }
    return [f"{label:<12} {text}" for label, text in rows.items()]


def _shown(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)
