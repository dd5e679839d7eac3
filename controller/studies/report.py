"""What a backtest or study found, apart from how it is shown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from controller.studies.span import Span
from gridmodel.arrays import Floats

FORMAT = 1  # of the JSON document


@dataclass(frozen=True)
class Column:
    key: str  # in JSON and CSV
    heading: str  # for people; empty to show it only in JSON and CSV
    form: str = ""  # a number's format, aligned right; empty for text

    def shown(self, value: object) -> str:
        return "-" if value is None else format(value, self.form)


@dataclass(frozen=True)
class Table:
    """`key` names its CSV file and its list in the JSON document."""

    key: str
    title: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[object]]

    def records(self) -> list[dict[str, object]]:
        return [{column.key: v for column, v in zip(self.columns, row, strict=True)} for row in self.rows]

    def formatted(self) -> tuple[list[Column], list[list[str]]]:
        kept = [k for k, column in enumerate(self.columns) if column.heading]
        cells = [[self.columns[k].shown(row[k]) for k in kept] for row in self.rows]
        return [self.columns[k] for k in kept], cells


@dataclass(frozen=True)
class Chart:
    title: str
    x: pd.DatetimeIndex | Sequence[str] | Sequence[float]
    lines: Mapping[str, Floats]
    unit: str
    x_title: str = ""
    kind: Literal["line", "step", "point", "dot", "bar"] = "line"
    log: bool = False
    limits: Sequence[float] = ()
    from_zero: bool = False


@dataclass(frozen=True)
class Report:
    name: str
    title: str
    span: Span
    headlines: Mapping[str, str]
    tables: Sequence[Table]
    charts: Sequence[Chart]
    warnings: Sequence[str] = ()  # about this result
    method: Sequence[str] = ()  # how to read any result of its kind
    figures: Mapping[str, Any] = field(default_factory=dict)  # the top of the JSON document
    series: Sequence[Table] = ()  # too long to read: CSV only

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "report": self.name,
            **self.span.to_dict(),
            **self.figures,
            **{table.key: table.records() for table in self.tables},
            "warnings": list(self.warnings),
        }
