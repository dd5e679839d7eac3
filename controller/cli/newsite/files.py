"""Reading the user's files, and asking for each setting that the reader needs."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from shlex import quote
from typing import TypeVar
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from controller.cli.newsite.answers import Questions
from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.io.tables.columns import Reading
from gridmodel.io.tables.labels import SeveralSeriesError
from gridmodel.io.tables.series import SeriesFile
from gridmodel.io.tables.sheet import listed, setting
from gridmodel.settings.series import FileSource

Result = TypeVar("Result")
ROLES = ("meter", "export", "load", "solar", "prices")
KEYS = [key for key in FileSource.model_fields if key not in ("source", "file", "column", "published_at")]
_ADVICE = re.compile(r'(\w+) = (?:"((?:[^"\\]|\\.)*)"|(true|false)) \(--[a-z-]+\)')  # as `setting` spells it
_MISTYPED = re.compile('has no column "|no row has the label|fits the columns')
_AND = " & "
_OWN_FLAGS = {("meter", "unit"): "--unit", ("load", "unit"): "--unit", ("prices", "unit"): "--price-unit"}


def parse_settings(pairs: Sequence[str], roles: Sequence[str]) -> dict[str, dict[str, str]]:
    """`--set FILE.KEY=VALUE`, by file."""
    settings: dict[str, dict[str, str]] = {role: {} for role in roles}
    for pair in pairs:
        found = re.fullmatch(r"(\w+)\.([\w-]+)=(.+)", pair)
        if not found or found[1] not in roles:
            raise InputError(
                f"--set {quoted(pair)}: write FILE.KEY=VALUE, such as {roles[0]}.stamp=end; "
                f"the files are {', '.join(roles)}"
            )
        if (key := found[2].replace("-", "_")) not in KEYS:
            fix = suggestion(key, KEYS) or f"; there are {', '.join(KEYS)}"
            raise InputError(f"--set {quoted(pair)}: there is no setting {quoted(key)}{fix}")
        settings[found[1]][key] = found[3]
    return settings


@dataclass
class UserFile:
    """A file in one of the `ROLES`. Its settings grow as the user answers."""

    path: Path
    role: str
    zone: ZoneInfo
    settings: dict[str, str]
    questions: Questions
    notes: list[str]
    warnings: list[str]
    _opened: dict[str, SeriesFile] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        return self._settled(lambda own: self._open(own).names, {}, "")

    @property
    def labels(self) -> Sequence[str]:
        """Those that tell the table's series apart, if it holds several in one column."""
        try:
            self._read(self.settings | {"column": self.columns[0]} if self.columns else {}, any_unit=True)
        except SeveralSeriesError as error:
            return error.labels
        except InputError:
            pass
        return ()

    def peek(self, name: str) -> Reading | None:
        """A series that was not asked for, in any unit, if it reads with no further setting."""
        try:
            return self._read(self.settings | self._choice(name), any_unit=True)
        except InputError:
            return None

    def _choice(self, name: str | None) -> dict[str, str]:
        """A column, a label, or a column and labels joined by " & "."""
        column, joined, rows = (name or "").partition(_AND)
        if not name or not joined or name in self.columns:
            return {"column": name} if name else {}
        return {"column": column, "rows": rows} if column in self.columns else {"rows": name}

    def has_rows(self, label: str) -> bool:
        """Whether the table holds several series, of which one has this label."""
        try:
            self._read(self.settings | {"rows": label}, any_unit=True)
        except InputError as error:
            return "no row has the label" not in str(error) and "take out" not in str(error)
        return True

    def read(self, column: str | None, column_flag: str) -> Reading:
        reading = self._settled(self._read, self._choice(column), column_flag)
        notes = [*self._open(self.settings).notes, *reading.notes]
        self.notes.extend(f"{self.path.name}: {note}" for note in notes)
        self.warnings.extend(f"{self.path.name}: {self._with_flags(d, '', {})}" for d in reading.doubts)
        return reading

    def _settled(
        self, attempt: Callable[[dict[str, str]], Result], choice: dict[str, str], column_flag: str
    ) -> Result:
        """`choice` picks one series, and so holds for this reading alone."""
        while True:
            try:
                return attempt(self.settings | choice)
            except InputError as error:
                advice = _ADVICE.search(str(error))
                mistyped = _MISTYPED.search(str(error)) and next(reversed(choice), None)
                key = advice[1] if advice else mistyped
                if not (key and self.questions.on_terminal):
                    raise InputError(self._with_flags(str(error), column_flag, choice)) from None
                print(re.sub(r" \(--[a-z-]+\)", "", str(error)))
                answer = self.questions.ask(f"{key} for {self.path.name}", self._checker(key))
                (choice if key in ("column", "rows") else self.settings)[key] = answer

    def _checker(self, key: str) -> Callable[[str], str]:
        def checked(text: str) -> str:
            self._source({key: text.strip('"')})
            return text.strip('"')

        return checked

    def _with_flags(self, message: str, column_flag: str, choice: dict[str, str]) -> str:
        """The reader's advice, in the flags of `init`."""

        def flag(advice: re.Match[str]) -> str:
            key, value = advice[1], advice[3] or advice[2]
            chosen = choice.get("column", "")
            if key == "rows" and chosen in self.columns:
                value = f"{chosen}{_AND}{value}"
            elif key == "column" and chosen and "; pick one" in message and chosen not in self.columns:
                value = f"{value}{_AND}{chosen}"
            own = column_flag if key in ("column", "rows") else _OWN_FLAGS.get((self.role, key))
            return f"{own} {quote(value)}" if own else f"--set {quote(f'{self.role}.{key}={value}')}"

        return _ADVICE.sub(flag, message).replace("set --", "add --")

    def _source(self, settings: dict[str, str]) -> FileSource:
        typed: dict[str, object] = {"file": self.path.name or ".", "gaps": "unknown", **settings}
        if "counter" in settings:
            typed["counter"] = {"true": True, "false": False}.get(settings["counter"].lower(), "")
        if re.fullmatch(r"-?\d*\.?\d+", settings.get("scale", "")):
            typed["scale"] = float(settings["scale"])
        try:
            return FileSource.model_validate(typed)
        except ValidationError as error:
            fault = error.errors()[0]
            problem = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
            raise InputError(f"{self.path}: {fault['loc'][0]}: {problem}") from None

    def _open(self, settings: dict[str, str]) -> SeriesFile:
        source = self._source(settings)
        layout = source.model_dump_json(exclude={"column", "rows", "unit", "counter", "scale"})
        if layout not in self._opened:
            self._opened[layout] = SeriesFile(self.path, source, self.zone)
        return self._opened[layout]

    def _read(self, settings: dict[str, str], any_unit: bool = False) -> Reading:
        """No unit is assumed: kWh taken as kW, or MWh as kWh, would give a likely but wrong saving."""
        file = self._open(settings)
        reading, is_price = file.read_as(self._source(settings)), self.role == "prices"
        place = f"{self.path}: column {quoted(reading.column)}"
        if any_unit:
            return reading
        if not reading.unit and reading.takes_unit:
            usual, others = ("EUR/MWh", "EUR/kWh or ct/kWh") if is_price else ("kWh", "Wh, kW or W")
            raise InputError(f"{place} states no unit; set {setting('unit', usual)}, or {others}")
        if not reading.unit.endswith("/kWh" if is_price else "kW"):
            raise InputError(
                f"{place} is not {'a price' if is_price else 'power or energy'}; "
                f"the columns are {listed(file.names, 20)}"
            )
        return reading
