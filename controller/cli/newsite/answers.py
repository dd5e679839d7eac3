"""What the user says of the tariff and the battery: by flag, or else when asked on a terminal."""

import math
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar
from zoneinfo import ZoneInfo

import typer

from gridmodel.errors import InputError, quoted
from gridmodel.settings.base import LARGEST_NUMBER

Value = TypeVar("Value")
PHASE_VOLTS = 230


class Questions:
    """Off a terminal, each question is an error that names its flag."""

    def __init__(self) -> None:
        self.on_terminal = bool(sys.stdin and sys.stdin.isatty() and sys.stdout.isatty())

    def ask(self, question: str, parse: Callable[[str], Value], default: str | None = None) -> Value:
        while True:
            try:
                return parse(typer.prompt(question, default, show_default=bool(default)).strip())
            except ValueError as error:
                print(f"  {error}")

    def needed(self, flag: str, given: str | None, question: str, parse: Callable[[str], Value]) -> Value:
        if given is not None:
            return flag_value(flag, given, parse)
        if not self.on_terminal:
            raise InputError(f"{flag} is missing: {question[0].lower()}{question[1:]}")
        return self.ask(question, parse)


def flag_value(flag: str, given: str, parse: Callable[[str], Value]) -> Value:
    try:
        return parse(given.strip())
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


@dataclass(frozen=True)
class Answers:
    zone: ZoneInfo
    currency: str
    price: float | None  # None: from a file
    night: tuple[float, str, str] | None  # its price, start and end
    import_fee: float
    tax_rate: float
    export_price: float | None  # None: the price from the file
    demand_charge: float
    battery_kwh: float
    battery_kw: float
    max_import_kw: float | None


def currency(text: str) -> str:
    if not (0 < len(text) <= 8 and text.isprintable()):
        raise ValueError(f"{quoted(text)} is not a currency such as EUR")
    return text.upper() if re.fullmatch("[A-Za-z]{3}", text) else text


def number(text: str) -> float:
    """A comma is a decimal mark, unless it could be one of thousands."""
    try:
        value = float(text if re.fullmatch(r"-?[1-9]\d*,\d{3}", text) else text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not abs(value) <= LARGEST_NUMBER:
        raise ValueError(f"{quoted(text)} is not a number such as 0.25, with no unit")
    return value


def positive(text: str) -> float:
    if (value := number(text)) <= 0:
        raise ValueError("must be above 0")
    return value


def non_negative(text: str) -> float:
    if (value := number(text)) < 0:
        raise ValueError("must be 0 or more")
    return value


def fraction(text: str) -> float:
    value = number(text[:-1]) / 100 if text.endswith("%") else number(text)
    if not 0 <= value <= 1:
        raise ValueError("must be from 0 to 1, such as 0.19 for 19%")
    return value


def hours(text: str) -> tuple[str, str]:
    clock = r"([01]?\d|2[0-4])(?::([0-5]\d))?"
    if found := re.fullmatch(rf"{clock} ?(?:-|\u2013|to) ?{clock}", text):
        start, end = (f"{int(found[k]) % 24:02}:{found[k + 1] or '00'}" for k in (1, 3))
        if start != end:
            return start, end
    raise ValueError(f"{quoted(text)} is not a part of the day such as 23:00-07:00")


def fuse_kw(text: str) -> float:
    """A bare number is refused, since 25 could be amperes on one phase or three, or kW."""
    if found := re.fullmatch(r"(?i)([\d.,]+) ?kW", text):
        return positive(found[1])
    if found := re.fullmatch(r"(?i)([123]) ?[x\u00d7] ?([\d.,]+) ?A?", text):
        return round(int(found[1]) * positive(found[2]) * PHASE_VOLTS / 1000, 3)
    raise ValueError(f"{quoted(text)} is neither phases and amperes such as 3x25, nor a power such as 17kW")
