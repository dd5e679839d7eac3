"""A report as files: JSON, a CSV for each table, and a page."""

import csv
import io
import json
import os
from pathlib import Path

from controller.state.export import text_cell
from controller.studies.page import page
from controller.studies.report import Report, Table
from gridmodel.errors import InputError
from gridmodel.io.textfile import write_new


def require_writable(folder: Path, name: str) -> None:
    """Refuse before a long run, not after it. One folder can hold one report of each name."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"--out {folder}: {nearest} is not a folder that can be written to; choose another")
    for pattern in f"{name}.json", f"{name}.html", f"{name}-*.csv":
        for taken in folder.glob(pattern):
            raise InputError(f"{taken}: exists, and is left as it is; choose another folder")


def write_report(report: Report, folder: Path) -> bool:
    """Whether the page has its charts, which need an extra."""
    try:
        from plotly.offline import get_plotlyjs

        script = get_plotlyjs()
    except ImportError:
        script = None
    texts = {
        f"{report.name}.json": json.dumps(report.to_dict(), indent=1, allow_nan=False) + "\n",
        f"{report.name}.html": page(report, script),
    }
    texts |= {f"{report.name}-{table.key}.csv": _csv(table) for table in (*report.tables, *report.series)}
    write_new(folder, {name: text.encode() for name, text in texts.items()})
    return script is not None


def _csv(table: Table) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(column.key for column in table.columns)
    writer.writerows(map(_cell, row) for row in table.rows)
    return out.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{round(value, 8):z.10g}"
    return text_cell(value) if isinstance(value, str) else value
