"""Reading a table from its text."""

import pytest

from gridmodel.io.tables.series import SeriesFile, on_slots, own_grid
from gridmodel.settings.series import FileSource
from gridmodel.slots import SlotGrid


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("series") / "data.csv"

    def read(text, minutes=None, **options):
        """The first slot in UTC, and the values. `read.notes` holds what was assumed."""
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        source = FileSource(file=path.name, **{"gaps": "unknown"} | options)
        file = SeriesFile(path, source)
        reading = file.read_as(source)
        values = on_slots(reading, SlotGrid(minutes) if minutes else own_grid(reading, None), path)
        read.notes = " ".join([*file.notes, *reading.notes])
        return f"{values.index[0]:%Y-%m-%d %H:%M}", values.tolist()

    return read
