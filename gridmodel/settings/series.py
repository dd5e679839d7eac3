"""`[series]`, and a `[signal.NAME]` that comes from a file."""

from datetime import datetime
from typing import ClassVar, Literal

from gridmodel.settings.base import Table


class SeriesSettings(Table):
    file: str
    start: datetime | None = None


class FileSource(Table):
    live: ClassVar[bool] = False

    source: Literal["file"] = "file"
    file: str
    column: str | None = None
