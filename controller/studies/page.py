"""A report as one HTML file that needs no network."""

import json
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from controller.studies.report import Chart, Report, Table

POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
COLOURS = ("#0f766e", "#d97706", "#2563eb", "#c2417f", "#7c3aed", "#64748b")
REFERENCES = {"idle": "#94a3b8", "perfect foresight": "#16202a", "optimum": "#16202a"}
UNSCROLLED_ROWS = 15
NO_CHARTS = 'Charts need plotly; run pip install plotly, or in coopgrid\'s folder pip install ".[reports]".'


def page(report: Report, plotly_js: str | None) -> str:
    """Without plotly's script, the page has its tables alone."""
    first, *others = (_table(table) for table in report.tables if table.rows)
    tiles = "".join(
        f"<div><dt>{escape(k)}</dt><dd>{escape(v)}</dd></div>" for k, v in report.headlines.items()
    )
    warnings = [*report.warnings, *([] if plotly_js else [NO_CHARTS])]
    charts = report.charts if plotly_js else ()
    figures = "".join(f'<figure><h2>{escape(c.title)}</h2><div class="chart"></div></figure>' for c in charts)
    drawn = json.dumps([_figure(chart) for chart in charts], allow_nan=False).replace("<", "\\u003c")
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>{escape(report.title)}</title><link rel="icon" href="data:,"><style>{style}</style></head>
<body><h1>{escape(report.title)}</h1><p class="span">{escape(str(report.span))}</p><dl>{tiles}</dl>
{"".join(f'<p class="warning">{escape(text)}</p>' for text in warnings)}
{first}<div class="charts">{figures}</div>{"".join(others)}
<section><h2>How to read this</h2>{"".join(f"<p>{escape(text)}</p>" for text in report.method)}</section>
<script>{plotly_js or ""}</script>
<script>
const figures = {drawn};
const config = {{responsive: true, displayModeBar: false}};
document.querySelectorAll(".chart").forEach((box, k) => Plotly.newPlot(box, {{...figures[k], config}}));
</script></body></html>
"""


def _table(table: Table) -> str:
    columns, rows = table.formatted()

    def line(tag: str, cells: list[str]) -> str:
        styles = ("number" if column.form else "text" for column in columns)
        pairs = zip(styles, cells, strict=True)
        row = "".join(f'<{tag} class="{style}">{escape(cell)}</{tag}>' for style, cell in pairs)
        return f"<tr>{row}</tr>"

    head, body = line("th", [column.heading for column in columns]), "".join(line("td", row) for row in rows)
    count = f" ({len(rows):,} rows)" * (len(rows) > UNSCROLLED_ROWS)
    return (
        f'<section><h2>{escape(table.title)}{count}</h2><div class="scroll" tabindex="0">'
        f"<table><thead>{head}</thead><tbody>{body}</tbody></table></div></section>"
    )


def _figure(chart: Chart) -> dict[str, Any]:
    """Plotly reads tags in any text, so that is escaped too."""
    x: list[Any]
    if isinstance(chart.x, pd.DatetimeIndex):
        x, axis = list(chart.x.strftime("%Y-%m-%d %H:%M")), "date"
    else:
        x = [escape(value, quote=False) if isinstance(value, str) else value for value in chart.x]
        axis = "category" if isinstance(x[0], str) else "linear"
    grid = {"gridcolor": "#edf0f3", "zerolinecolor": "#cbd3db", "automargin": True, "ticklabelstandoff": 4}
    limit = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "line": {"color": "#c0262d", "width": 1}}
    scale = {"type": "log", "exponentformat": "power"} if chart.log else {"exponentformat": "none"}
    if chart.from_zero:
        scale["rangemode"] = "tozero"
    layout = {
        "height": 300,
        "margin": {"l": 56, "r": 16, "t": 28, "b": 36},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#586573"},
        "colorway": COLOURS,
        "hovermode": "x unified",
        "showlegend": len(chart.lines) > 1,
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "xaxis": grid | {"type": axis, "title": {"text": chart.x_title}, "showgrid": False},
        "yaxis": grid | {"title": {"text": escape(chart.unit, quote=False)}} | scale,
        "shapes": [limit | {"y0": y, "y1": y, "name": "limit", "showlegend": True} for y in chart.limits],
    }
    return {"data": [_trace(chart, name, x) for name in chart.lines], "layout": layout}


def _trace(chart: Chart, name: str, x: list[Any]) -> dict[str, Any]:
    y = [float(f"{value:.6g}") if np.isfinite(value) else None for value in chart.lines[name]]
    trace = {"name": escape(name, quote=False), "x": x, "y": y}
    if chart.kind == "bar":
        return trace | {"type": "bar"}
    if chart.kind == "dot":
        marker = {"symbol": "line-ew-open", "color": REFERENCES[name]} if name in REFERENCES else {}
        return trace | {"mode": "markers", "marker": marker | {"size": 7 if len(x) < 150 else 3}}
    line = {"shape": "hv" if chart.kind == "step" else "linear", "width": 1.8}
    if name in REFERENCES:
        line |= {"color": REFERENCES[name], "dash": "dot"}
    return trace | {"mode": "lines+markers" if chart.kind == "point" else "lines", "line": line}
