"""The demo in a terminal: a live table, and the closing summary."""

from rich.console import Group, RenderableType
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from controller.demo.summary import DemoSummary
from controller.logs import printable
from gridmodel.site import Site

MAX_ROWS = 12
MAX_LINKS = 3
COLUMNS = {"Load": "load_kw", "Renewable": "renewable_kw", "Battery": "battery_kw", "Grid": "grid_kw"}
LEGEND = "Powers in kW. Above zero, a battery charges and the grid supplies."


def live_view(site: Site, summary: DemoSummary, slots: int | None) -> RenderableType:
    totals = summary.totals
    table = Table(box=None, pad_edge=False)
    table.add_column("Microgrid", max_width=12, no_wrap=True)
    for title in COLUMNS:  # wide enough that the columns stay put as the numbers change
        table.add_column(title, justify="right", min_width=7, no_wrap=True)
    table.add_column("Volts pu", justify="right", no_wrap=True)
    table.add_column("SoC", justify="right", width=4)
    for name, reading in list(summary.readings.items())[:MAX_ROWS]:
        powers = (_shown(getattr(reading, key), "z.1f") for key in COLUMNS.values())
        bar = ProgressBar(1, round(reading.soc or 0, 2), width=8, finished_style="bar.complete")
        table.add_row(Text(name), *powers, _shown(reading.voltage_pu, ".3f"), _shown(reading.soc, ".0%"), bar)
    if len(summary.readings) > MAX_ROWS:
        table.add_row(f"and {len(summary.readings) - MAX_ROWS} more")
    flows = {link: kw for reading in summary.readings.values() for link, kw in reading.links.items()}
    links = ", ".join(f"{link} {kw:z.1f}" for link, kw in list(flows.items())[:MAX_LINKS])
    links += f", and {len(flows) - MAX_LINKS} more" if len(flows) > MAX_LINKS else ""
    count = f"slot {totals['slots']}" + (f" of {slots}" if slots else "")
    time = f"{summary.time.astimezone(site.zone):%a %d %b %H:%M}"
    # The powers shown were planned for the price of the slot that has just ended.
    ended = site.time_grid.window(summary.time - site.time_grid.length, 1)
    price = f"import at {site.prices(ended)[0][0]:z.3f} {printable(totals['currency'])}/kWh"
    return Group(
        Text(f"\n{site.name}  {time}  {count}  {price}\n", style="bold"),
        table,
        *([Text(f"Links: {links}")] if links else []),
        Text(LEGEND, style="dim"),
        Text(f"\n{progress_line(summary)}"),
    )


def progress_line(summary: DemoSummary) -> str:
    totals = summary.totals
    costs = f"cost {totals['cost']:,.2f}, idle {totals['idle_cost']:,.2f} {printable(totals['currency'])}"
    return f"{costs}; slots with a violation: {totals['violations']}"


def closing_lines(summary: DemoSummary) -> list[str]:
    totals, currency = summary.totals, printable(summary.totals["currency"])
    losses = ", ".join(f"{kind} {kwh:,.1f}" for kind, kwh in totals["losses_kwh"].items())
    rows = {
        "Slots": f"{totals['slots']}, with {totals['setpoints_applied']} setpoints applied",
        "Cost": f"{totals['cost']:,.2f} {currency}",
        "Idle cost": f"{totals['idle_cost']:,.2f} {currency}, with batteries and links idle",
        "Saving": f"{totals['idle_cost'] - totals['cost']:z,.2f} {currency}; stored energy is not valued",
        "Stored, kWh": "{start:,.1f} at the start, {end:,.1f} at the end".format(**totals["stored_kwh"]),
        "Losses, kWh": losses,
        "Violations": f"{totals['violations']} slots; idle would have had {totals['idle_violations']}",
    }
    return [f"{label:<12} {text}" for label, text in rows.items()]


def _shown(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)
