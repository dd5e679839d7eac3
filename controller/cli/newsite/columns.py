"""Which of a file's series is the import, the export, the load, the solar power or the price."""

import re
from collections.abc import Sequence
from shlex import quote

import numpy as np
import pandas as pd

from controller.cli.newsite.files import UserFile
from gridmodel.errors import InputError, quoted
from gridmodel.io.tables.columns import Reading
from gridmodel.io.tables.sheet import listed

MAX_PEEKED = 20
_EXPORT = re.compile(
    r"(?i)export|returned|feed.?in|inject|einspeis|teruglever|\bA-(?!\w)|\b2\.(8|29)\.\d|to.grid|surplus"
    r"|rückliefer|inje[cç]|immiss|vertid|exceden|oddanie|^AS_kWh"
)
_IMPORT = re.compile(r"(?i)import|afname|bezug|\bA\+|\b1\.(8|29)\.\d|from.grid|^active energy|^AE_kWh")
_NOT_ENERGY = re.compile(r"(?i)price|cost|preis|prijs|reactive|status|quality|varh?\b")
_SOLAR = re.compile(r"(?i)solar|(?<![a-z])pv(?![a-z])")
_LOAD = re.compile(r"(?i)load|consumption|verbrauch|verbruik")
_PRICE = re.compile(r"(?i)price|spot|preis|prijs")
_GREEN_BUTTON = re.compile(r"(import|export|net|total)( demand)?( [\d.]+ min)?")
_LABELS = (("Import", "Export"), ("Afname", "Injectie"), ("Bezug", "Einspeisung"))
_NAMED = {"load": _LOAD, "solar": _SOLAR, "prices": _PRICE}

Columns = list[tuple[UserFile, Reading]]  # to be added up


def named_columns(file: UserFile, names: Sequence[str], flag: str) -> Columns:
    """With no name given, the one column whose name fits the file's role, or else the reader's choice."""
    fitting = [] if names else [name for name in file.columns if _NAMED[file.role].search(name)]
    chosen: Sequence[str | None] = names or (fitting if len(fitting) == 1 else [None])
    return [(file, file.read(name, flag)) for name in chosen]


def meter_columns(
    meter: UserFile,
    export_file: UserFile | None,
    imports: Sequence[str],
    exports: Sequence[str],
    solar: Columns,
) -> tuple[Columns, Columns]:
    """The import and the export. `none` says that there is no export."""
    names = [name for name in meter.columns if not _NOT_ENERGY.search(name)]
    labels = [label for label in meter.labels if not _NOT_ENERGY.search(label)]
    likely_in, likely_out = _directions(labels or names)
    if pair := next((pair for pair in _LABELS if labels and all(map(meter.has_rows, pair))), None):
        likely_in, likely_out = [pair[0]], [pair[1]]  # such a word begins the labels of day and of night
    elif len(names) == 1 and not labels:
        likely_in, likely_out = [], []
    if len(names) == 1 and not (imports or likely_in) and _only_export(meter):
        raise InputError(
            f"{meter.path}: seems to hold the export alone; give it as --export-file, and the import as "
            f"--meter. If it is the import, add --import-column {quote(names[0])}"
        )
    first: Sequence[str | None] = imports or _one(meter, likely_in, "import") or [None]
    if first == [None] and len(names) == 1 < len(meter.columns):  # beside its cost
        first = names
    bought = [(meter, meter.read(name, "--import-column")) for name in first]
    taken = [reading for file, reading in bought + solar if file.path == meter.path]
    used = {*imports, *(reading.column for reading in taken)}
    unread = [name for name in likely_out if name not in used]
    second: Sequence[str | None] = exports or ([None] if export_file else _one(meter, unread, "export"))
    if not second:
        others = [name for name in labels or names if name not in used]
        second = _unnamed_export(meter, others[:MAX_PEEKED], taken)
    file = export_file or meter
    sold = [(file, file.read(name, "--export-column")) for name in second if name != "none"]
    return bought, sold


def _directions(names: Sequence[str]) -> tuple[list[str], list[str]]:
    """The likely imports and exports, by their words."""
    if all(map(_GREEN_BUTTON.fullmatch, names)):  # the same energy again, by day or as demand; finest first
        energies = sorted(names, key=lambda name: "demand" in name)
        names = [*{name.split()[0]: name for name in reversed(energies)}.values()]
    sold = [name for name in names if _EXPORT.search(name)]
    others = [name for name in names if name not in sold]
    bought = [name for name in others if _IMPORT.search(name)]
    return bought or (others if sold and len(others) == 1 else []), sold


def _unnamed_export(meter: UserFile, names: Sequence[str], taken: Sequence[Reading]) -> list[str]:
    """In any language, export follows the sun. Left out, it would take the saving on solar power with it."""
    if np.nanmin(taken[0].intervals.values) < 0:  # a signed column holds its own export
        return []
    for name in names:
        reading = meter.peek(name)
        if reading is None or any(
            np.array_equal(reading.intervals.values, r.intervals.values) for r in taken
        ):
            continue
        hour = pd.to_datetime(reading.intervals.starts, unit="s", utc=True).tz_convert(meter.zone).hour
        size = pd.Series(np.abs(reading.intervals.values))
        if size[(hour >= 23) | (hour < 3)].mean() < 0.01 * size[(hour >= 11) & (hour < 15)].mean():
            problem = f"{meter.path}: {quoted(name)} follows the sun, and may be the export"
            if not meter.questions.on_terminal:
                raise InputError(f"{problem}; add --export-column {quote(name)}, or --export-column none")
            print(problem)
            return [meter.questions.ask("The export column, or none", lambda text: text.strip('"'), name)]
    return []


def _only_export(meter: UserFile) -> bool:
    """Judged by the first lines, since a sensor's name may stand in each row and not in the header."""
    with meter.path.open("rb") as file:
        rows = file.read(2000).decode(errors="ignore").splitlines()[1:-1]
    return bool(rows) and all(_EXPORT.search(row) and not _IMPORT.search(row) for row in rows)


def _one(meter: UserFile, names: list[str], direction: str) -> list[str]:
    """Several may be phases or tariff registers, which add up, or a total beside its parts."""
    if len(names) < 2:
        return names
    problem = f"{meter.path}: the {direction} may be in {listed(names, 20)}"
    if not meter.questions.on_terminal:
        raise InputError(f"{problem}; name it with --{direction}-column, once for each column to add up")
    print(problem)
    question = f"The {direction} column, or several with ' + ' between them"
    return meter.questions.ask(question, lambda text: [name.strip('" ') for name in text.split(" + ")])
