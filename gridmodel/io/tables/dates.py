"""Cells as readings of a clock, in the many spellings of a date."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.errors import quoted
from gridmodel.io.tables.sheet import Sheet, setting

DAY = 86400
FIRST_YEAR, LAST_YEAR = 1970, 2199
_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = 25569  # the serial number of 1970-01-01
_MONTHS = (
    *("jan janv ene gen", "feb fév fev", "mar mär mrz mrt maa", "apr avr abr", "may mai mei mag maj"),
    *("jun juin giu", "jul juil lug", "aug aoû ago", "sep set", "oct okt ott", "nov", "dec dez déc dic"),
)
_OFFSET_HOURS = {  # only the abbreviations that mean one thing
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "EST": -5,
    "EDT": -4,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "JST": 9,
}
_WORD = r"[^\W\d_]{3,10}\.?"
_DATE = (
    r"(?:[^\W\d_]{2,10}\.?,? )??"  # a weekday
    r"(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?(?:[-/]|\. ?)\d\d?(?:[-/]|\. ?)(?:\d{4}|\d\d)"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[ -]?{_WORD}[ -]?(?:\d{{4}}|\d\d)|{_WORD} \d\d?(?:st|nd|rd|th)?,? \d{{4}})"
)
_CLOCK = (
    r"(?P<hour>\d\d?)[:.h](?P<minute>[0-5]\d)(?:[:.](?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\.?|uhr)?"
    r" ?\(?(?P<zone>[a-z]{1,4})?(?P<offset>[+-](?:[01]?\d)(?::?[0-5]\d)?)?\)?"
)
_MOMENT = re.compile(rf"{_DATE}(?:(?:T|,? |_){_CLOCK})?", re.IGNORECASE)
_CLOCK_ALONE = re.compile(_CLOCK, re.IGNORECASE)
_RANGE = re.compile(
    r" (?:-|\u2013|to|bis) |\u2013|(?<=^\d\d:\d\d)-(?=\d\d:\d\d$)|(?<=[\dZ])/(?=\d{4}-\d\d-\d\dT)"
)
_USUAL = re.compile(r"\d{1,4}[./-]\d\d?[./-]\d{1,4}[ T]\d\d?:\d\d[\d:./ +TZ-]*")
_RESPELLINGS = [
    (re.compile(pattern), usual)
    for pattern, usual in (
        (
            r"(?<=[\dZ])\[[\w/+-]{1,40}\]$|(?<=[+-]\d{4}) \([^()]{5,60}\)$",
            "",
        ),  # a zone's name after its offset
        (r"^(\d{4})(?:年|\. )(\d\d?)(?:月|\. )(\d\d?)[日.]? ?(?=\d\d?:|$)", r"\1-\2-\3 "),
        (r"^(\d[\d./-]{5,9}) (?:-|at|um|om|à|klo?\.?) (?=\d\d?[:.h]\d\d(?![./]\d{4}|\.\d\d\.))", r"\1 "),
        (r"^(\d\d?:\d\d(?::\d\d)?),? (\d[\d./-]{7,9})$", r"\2 \1"),
        (r"^(\w{3} \w{3} \d\d?) (\d\d:\d\d:\d\d(?: [A-Z]{3,4})?) (\d{4})$", r"\1 \3 \2"),  # ctime
        (r"^(\d{4})(\d\d)(\d\d)[: _](\d\d):?(\d\d)(?!\d)", r"\1-\2-\3 \4:\5"),
        (r"\b0?2[AB](?=:\d\d)", "02"),  # the repeated hour, which the order of the rows tells apart
        (r"^(\d\d) - (\d\d)$", r"\1:00 - \2:00"),
    )
]


@dataclass(frozen=True)
class Stamps:
    """What the clock read in each row, in seconds from 1970, and its offset from UTC (NaN if unstated)."""

    wall: Floats
    offset: Floats
    has_24: bool = False  # some row says 24:00


def plain(cell: str) -> str:
    """A cell with even spaces, and a rarer spelling of a time turned into a usual one."""
    text = " ".join((cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).split())
    for pattern, usual in () if _USUAL.fullmatch(text) else _RESPELLINGS:
        text = pattern.sub(usual, text)
    return text.rstrip()


def split_range(cell: str) -> list[str]:
    """["from", "until"], or the cell alone."""
    return _RANGE.split(plain(cell), maxsplit=1)


def is_date(cell: str) -> bool:
    """Whether a cell begins with a date in words or separated numbers."""
    if len(cell) > 120:
        return False
    first = split_range(cell)[0]
    found = _MOMENT.fullmatch(first)
    return (
        _fields(found["date"]) is not None
        if found
        else bool(re.fullmatch(r"[\dT:-]{10,}T\d\S+|\d{8}T\d+Z?", first))
    )


def has_clock(cell: str) -> bool:
    found = _MOMENT.fullmatch(split_range(cell)[0])
    return not found or found["hour"] is not None


def is_clock(cell: str) -> bool:
    return len(cell) < 60 and ":" in plain(cell) and bool(_CLOCK_ALONE.fullmatch(split_range(cell)[0]))


def counted_time(cell: str) -> tuple[float, float] | None:
    """A bare number as (wall, offset): Unix time, 202601311200, or a spreadsheet's serial day."""
    text = cell.strip().replace(",", ".")
    if not re.fullmatch(r"\d{5,19}(\.\d*)?", text):
        return None
    if re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?", text):
        try:
            return datetime.strptime(text.ljust(14, "0"), "%Y%m%d%H%M%S").replace(
                tzinfo=UTC
            ).timestamp(), np.nan
        except ValueError:
            return None
    number = float(text)
    if 32_000 < number < 75_000:
        seconds = (number - _SPREADSHEET_EPOCH) * DAY  # five decimals of a day are good to half a second
        minutes = round(seconds / 60) * 60
        return float(minutes if abs(seconds - minutes) < 5 else round(seconds)), np.nan
    return next(((number / unit, 0.0) for unit in (1, 1e3, 1e6, 1e9) if 6e8 < number / unit < 2e9), None)


def read_stamps(sheet: Sheet, column: int, cells: Sequence[str], order: str | None) -> Stamps:
    """`cells` stand for `column`, with any separate time of day joined on. `order` is dmy, mdy or ymd."""
    stamps = _iso(cells) or _spelled(sheet, column, cells, order)
    outside = (stamps.wall < 0) | (stamps.wall >= (date(LAST_YEAR + 1, 1, 1).toordinal() - _EPOCH) * DAY)
    if outside.any():
        row = int(outside.argmax())
        raise sheet.error(
            f"{quoted(cells[row])} is not in the years {FIRST_YEAR} to {LAST_YEAR}", row, column
        )
    return stamps


def _iso(cells: Sequence[str]) -> Stamps | None:
    """The quick way, for times as programs write them."""
    if cells[0][4:5] != "-":
        return None
    try:
        times = list(map(datetime.fromisoformat, cells))
    except ValueError:
        return None
    offsets = list(map(datetime.utcoffset, times))
    seconds = {offset: np.nan if offset is None else offset.total_seconds() for offset in set(offsets)}
    wall = [
        (t.toordinal() - _EPOCH) * DAY + t.hour * 3600 + t.minute * 60 + t.second + t.microsecond / 1e6
        for t in times
    ]
    return Stamps(np.array(wall), np.array([seconds[offset] for offset in offsets]))


def _spelled(sheet: Sheet, column: int, cells: Sequence[str], order: str | None) -> Stamps:
    clock, offset = np.zeros((2, len(cells)))
    dates: dict[str, list[int]] = {}
    has_24 = False
    seen: dict[str, tuple[float, float]] = {}  # times of day, which a long file repeats
    for row, cell in enumerate(cells):
        first, _, rest = cell.partition(" ")
        if first in dates and rest in seen:
            clock[row], offset[row] = seen[rest]
            dates[first].append(row)
            continue
        text = plain(cell)[:120]
        try:
            if found := _MOMENT.fullmatch(text):
                clock[row], offset[row] = _time_of_day(found)
                has_24 |= clock[row] == DAY
                dates.setdefault(found["date"], []).append(row)
                if first == found["date"]:
                    seen[rest] = clock[row], offset[row]
            elif counted := counted_time(text):
                clock[row], offset[row] = counted
            elif single := _iso([datetime.fromisoformat(text).isoformat()]):
                clock[row], offset[row] = single.wall[0], single.offset[0]
        except ValueError:
            problem = (
                f"{quoted(text)} is not a time such as 2026-01-31 14:30" if text else "the time is missing"
            )
            raise sheet.error(problem, row, column) from None
    order = order or _order(sheet, column, dates, several_a_day=len(cells) > len(dates))
    for text, rows in dates.items():
        day = _day(text, order)
        if day is None:
            how = f" in the order {order}" if _is_open(text) else ""
            raise sheet.error(f"{quoted(text)} is not a date{how}", rows[0], column)
        clock[rows] += day * DAY
    return Stamps(clock, offset, bool(has_24))


def _time_of_day(found: re.Match[str]) -> tuple[float, float]:
    if found["hour"] is None:
        return 0.0, np.nan
    hour = int(found["hour"])
    if found["half"]:
        if hour > 12:
            raise ValueError
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    seconds = hour * 3600 + int(found["minute"]) * 60 + float((found["second"] or "0").replace(",", "."))
    zone = (found["zone"] or "").upper()
    if seconds > DAY or (zone and zone not in _OFFSET_HOURS):
        raise ValueError
    if not found["offset"]:
        return seconds, _OFFSET_HOURS[zone] * 3600.0 if zone else np.nan
    digits = found["offset"][1:].replace(":", "")
    hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
    return seconds, (int(hours) * 3600.0 + int(minutes) * 60) * (-1 if found["offset"][0] == "-" else 1)


def _fields(text: str) -> list[int] | None:
    """A date's three numbers as written; with a month's name, as day, month and year."""
    numbers = [int(number) for number in re.findall(r"\d+", text)]
    if len(numbers) == 3:
        return numbers
    word = re.sub(r"\d+(st|nd|rd|th)?|[\W_]", "", text.lower())
    months = [k for k, names in enumerate(_MONTHS, 1) if word.startswith(tuple(names.split()))]
    return [numbers[0], months[0], numbers[1]] if months else None


def _is_open(text: str) -> bool:
    """Whether the spelling leaves the order of day and month open."""
    return bool(re.fullmatch(r"\d\d?\W+\d\d?\W+\d+", text))


def _day(text: str, order: str) -> int | None:
    """Days since 1970."""
    fields = _fields(text)
    if fields is None:
        return None
    if not _is_open(text):
        order = "ymd" if re.match(r"\d{4}", text) else "dmy"
    parts = dict(zip(order, fields, strict=True))
    year = parts["y"] + (0 if parts["y"] > 99 else 2000 if parts["y"] < 70 else 1900)
    try:
        return date(year, parts["m"], parts["d"]).toordinal() - _EPOCH
    except ValueError:
        return None


def _order(sheet: Sheet, column: int, dates: dict[str, list[int]], several_a_day: bool) -> str:
    """The one order in which the dates exist, or in which their days follow each other."""
    spelled = [text for text in dates if _is_open(text)]
    if all("." in text for text in spelled) or sheet.keys[column].startswith("mtu"):  # ENTSO-E's exports
        return "dmy"
    orders = ["dmy", "mdy", *(["ymd"] if re.fullmatch(r"\d\d\W\d\d\W\d\d", spelled[0]) else [])]
    days = {order: [day for text in spelled if (day := _day(text, order)) is not None] for order in orders}
    most = max(map(len, days.values()))
    fitting = [order for order in orders if len(days[order]) == most]
    if all(days[order] == days[fitting[0]] for order in fitting):
        return fitting[0]
    unbroken = [order for order in fitting if max(days[order]) - min(days[order]) < most]
    if len(unbroken) == 1 and several_a_day:
        sheet.note(
            f"dates are read in the order {unbroken[0]}, the only one in which the days follow each other"
        )
        return unbroken[0]
    pattern = re.search(
        r"(?i)\b(d|m|y)\1+\W(d|m)\2\W(d|y)\3+", f"{sheet.names[column]} {sheet.units[column]}"
    )
    if pattern and (stated := "".join(pattern.groups()).lower()) in fitting:
        return stated
    raise sheet.error(
        f"{quoted(spelled[0])} may have the day or the month first; "
        f"set {setting('date_order', fitting[0])} or {quoted(fitting[1])}",
        dates[spelled[0]][0],
        column,
    )
