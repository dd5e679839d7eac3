"""From the flags and the user's answers to a site that has been loaded once, and is then written whole."""

import logging
import re
import shlex
import sys
import tomllib
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

import pandas as pd

from controller.cli.newsite import answers as parse
from controller.cli.newsite.answers import Answers, Questions, Value, flag_value
from controller.cli.newsite.columns import meter_columns, named_columns
from controller.cli.newsite.files import UserFile, parse_settings
from controller.cli.newsite.flags import Flags
from controller.cli.newsite.history import History, history, span_text, trial
from controller.cli.newsite.text import POWER_FILE, PRICE_FILE, site_text, table_text
from controller.logs import printable
from gridmodel.errors import InputError
from gridmodel.io.currencies import other_currency
from gridmodel.io.sitefile import build_site
from gridmodel.io.tables.series import on_slots, own_grid
from gridmodel.io.textfile import write_new
from gridmodel.slots import SlotGrid
from gridmodel.zones import time_zone

LEARNING_DAYS = 14
_EXCLUSIVE = (("meter", "load"), ("price", "prices"), ("night_price", "prices"), ("night", "prices"))
_NEEDS = {
    "meter": ("import_column", "export_column", "export_file"),
    "load": ("load_column",),
    "solar": ("solar_column",),
    "prices": ("price_column", "price_unit"),
}


def write_site(folder: Path, flags: Flags) -> None:
    questions = Questions()
    notes: list[str] = []
    warnings: list[str] = []
    for name in ("site.toml", POWER_FILE, *[PRICE_FILE] * bool(flags.prices)):  # before any question
        if (folder / name).exists():
            raise InputError(f"{folder / name}: exists, and is left as it is; choose another folder")
    if not (flags.meter or flags.load) and questions.on_terminal:
        flags.meter = questions.ask("The file of your meter's readings", _existing)
    _check_flags(flags, questions)
    zone = questions.needed("--timezone", flags.timezone, "Your time zone, such as Europe/Berlin", time_zone)
    files = _files(flags, zone, questions, notes, warnings)
    past = _history(flags, files, zone, notes, warnings)
    prices, price_unit = _prices(flags, files["prices"], zone) if flags.prices else (None, "")
    steps = [past.minutes, *([_minutes(prices)] if prices is not None else [])]
    slot_minutes = next(minutes for minutes in (15, 30, 60) if min(steps) <= minutes)
    known = _known(past, prices, slot_minutes)
    start, days, days_before = trial(known, slot_minutes, past.gappiest)
    answers = _answers(flags, questions, zone, exports=bool(past.net_kw.min() < 0))
    if code := other_currency(price_unit, answers.currency):
        raise InputError(
            f"--prices: they are in {code}, but the currency is {answers.currency}; add --currency {code}, "
            f"or the {answers.currency} per {code} as --set prices.scale=RATE"
        )
    name = re.sub(r"[^\w.-]+", "-", folder.resolve().name).strip("-.")[:64] or "site"
    texts = {"site.toml": site_text(name, answers, past, slot_minutes, start)}
    texts[POWER_FILE] = table_text(past.power)
    if prices is not None:
        texts[PRICE_FILE] = table_text(prices.to_frame("spot (price/kWh)"))
    warnings += [*_tried(texts), *_warnings(answers, past, days_before)]
    write_new(folder, {file: text.encode() for file, text in texts.items()})

    site, gaps = shlex.quote(str(folder / "site.toml")), past.net_kw.isna().sum() * past.minutes / 60
    lines = [
        f"Read {span_text(past.power.index)}, every {past.minutes} minutes"
        + f", with {gaps:,.4g} hours of gaps" * bool(gaps)
        + ". Compare with your bill:",
        *(f"  {total}" for total in past.totals),
        *(
            [f"  Price: {prices.min():.4g} to {prices.max():.4g} per kWh, mean {prices.mean():.4g}"]
            if prices is not None
            else []
        ),
        *(["Assumed:"] if notes else []),
        *(f"  - {note}" for note in dict.fromkeys(notes)),
        f"Wrote {', '.join(texts)} to {folder}. Next:",
        f"  coopgrid backtest {site}    # {_days(days)} from {start:%Y-%m-%d}, with no hindsight",
        f"  coopgrid study sizes {site}    # a year's saving, by battery size",
    ]
    print(*map(printable, lines), sep="\n", flush=True)
    for warning in dict.fromkeys(warnings):
        print(printable(f"warning: {warning}"), file=sys.stderr)


def _flag(field: str) -> str:
    return f"--{field.replace('_', '-')}"


def _days(count: float) -> str:
    return f"{count:.0f} day{'s' * (round(count) != 1)}"


def _existing(text: str) -> Path:
    path = Path(text.strip("'\"")).expanduser()
    if not path.is_file():
        raise ValueError(f"{path}: no such file")
    return path


def _check_flags(flags: Flags, questions: Questions) -> None:
    """Off a terminal, all that is sure to be needed is named at once."""
    given = {field.name for field in fields(flags) if getattr(flags, field.name) is not None}
    for pair in _EXCLUSIVE:
        if given.issuperset(pair):
            raise InputError(f"{' and '.join(map(_flag, pair))}: choose one")
    for file, own in _NEEDS.items():
        for field in given.intersection(own) if file not in given else ():
            raise InputError(f"{_flag(field)} goes with {_flag(file)} FILE, which is missing")
    needed = [("meter", "load"), ("timezone",), ("price", "prices"), ("battery_kwh",), ("battery_kw",)]
    missing = [" or ".join(map(_flag, either)) for either in needed if given.isdisjoint(either)]
    if missing and not questions.on_terminal:
        raise InputError(f"missing: {'; '.join(missing)}. See coopgrid init --help, or run it on a terminal")


def _files(
    flags: Flags, zone: ZoneInfo, questions: Questions, notes: list[str], warnings: list[str]
) -> dict[str, UserFile]:
    named = {"meter": flags.meter, "load": flags.load, "export": flags.export_file}
    named |= {"solar": flags.solar, "prices": flags.prices}
    paths = {role: path for role, path in named.items() if path}
    settings = parse_settings(flags.settings or (), list(paths))
    for role, path in paths.items():
        is_main = role != "solar" or path in (flags.meter, flags.load)
        if unit := flags.price_unit if role == "prices" else is_main and flags.unit:
            settings[role].setdefault("unit", unit)
    return {
        role: UserFile(path, role, zone, settings[role], questions, notes, warnings)
        for role, path in paths.items()
    }


def _history(
    flags: Flags, files: dict[str, UserFile], zone: ZoneInfo, notes: list[str], warnings: list[str]
) -> History:
    solar = named_columns(files["solar"], flags.solar_column or (), "--solar-column") if flags.solar else []
    if "meter" in files:
        names = flags.import_column or (), flags.export_column or ()
        bought, sold = meter_columns(files["meter"], files.get("export"), *names, solar)
        columns = {"import": bought, "export": sold}
    else:
        columns = {"load": named_columns(files["load"], flags.load_column or (), "--load-column")}
    return history(columns | {"solar": solar}, zone, notes, warnings)


def _prices(flags: Flags, file: UserFile, zone: ZoneInfo) -> tuple["pd.Series[float]", str]:
    """Also the text that may name their currency."""
    [(_, reading)] = named_columns(file, [flags.price_column] if flags.price_column else (), "--price-column")
    minutes = next((step for step in (15, 30) if own_grid(reading, zone).minutes <= step), 60)
    unit = "" if "scale" in file.settings else file.settings.get("unit", f"{reading.unit} {reading.column}")
    return on_slots(reading, SlotGrid.for_zone(minutes, zone), file.path).tz_convert(zone), unit


def _minutes(values: "pd.Series[float]") -> int:
    return int((values.index[1] - values.index[0]).total_seconds() / 60) if len(values) > 1 else 60


def _known(past: History, prices: "pd.Series[float] | None", slot_minutes: int) -> "pd.Series[float]":
    """A value for each slot, which is NaN unless the power and the price are known throughout it."""

    def by_slot(values: "pd.Series[float]", minutes: int) -> "pd.Series[float]":
        times = pd.date_range(values.index[0], periods=len(values) * minutes, freq="min")
        is_known = pd.Series(values.notna().to_numpy().repeat(minutes), times)
        counts = is_known.resample(f"{slot_minutes}min").sum()
        return counts.where(counts == slot_minutes).astype(float)

    known = by_slot(past.net_kw, past.minutes)
    if prices is None:
        return known
    known += by_slot(prices, _minutes(prices)).reindex(known.index)
    if known.isna().all():
        raise InputError(
            f"--prices: the prices cover {span_text(prices.index)}, and the readings "
            f"{span_text(past.power.index)}; give prices for the same days"
        )
    return known


def _answers(flags: Flags, questions: Questions, zone: ZoneInfo, exports: bool) -> Answers:
    """What has a default is asked only of a user who has left the whole tariff to be asked."""
    thorough = questions.on_terminal and flags.price is None and flags.battery_kwh is None

    def optional(field: str, question: str, read: Callable[[str], Value]) -> Value | None:
        if (given := getattr(flags, field)) is not None:
            return flag_value(_flag(field), given, read)
        return questions.ask(question, lambda text: read(text) if text else None, "") if thorough else None

    def export(text: str) -> float | None:
        if text.lower() == "spot" and not flags.prices:
            raise ValueError("spot needs a file of prices, from --prices")
        return None if text.lower() == "spot" else parse.number(text)

    currency = optional("currency", "Currency (Enter for EUR)", parse.currency) or "EUR"
    per_kwh, price, night = f"in {currency} per kWh", None, None
    if not flags.prices:
        price = questions.needed("--price", flags.price, f"The price by day, {per_kwh}", parse.number)
        night_price = optional("night_price", "The price at night (Enter if the same)", parse.number)
        if flags.night and night_price is None:
            night_price = questions.needed(
                "--night-price", None, f"The night's price, {per_kwh}", parse.number
            )
        if night_price is not None:
            question = "The night's hours, such as 23:00-07:00"
            night = night_price, *questions.needed("--night", flags.night, question, parse.hours)
    fee = tax = None
    if flags.prices or flags.import_fee or flags.tax_rate:
        fee = optional("import_fee", f"Fees on top of the price, {per_kwh} (Enter for none)", parse.number)
        tax = optional("tax_rate", "Tax on price and fees, such as 19% (Enter for none)", parse.fraction)
    given_export = flags.export_price or (None if exports else "0")
    question = f"What export earns, {per_kwh}" + ", or spot" * bool(flags.prices)
    return Answers(
        zone=zone,
        currency=currency,
        price=price,
        night=night,
        import_fee=fee or 0.0,
        tax_rate=tax or 0.0,
        export_price=questions.needed("--export-price", given_export, question, export),
        demand_charge=optional("demand_charge", "Demand charge per kW (Enter for none)", parse.non_negative)
        or 0.0,
        battery_kwh=questions.needed(
            "--battery-kwh", flags.battery_kwh, "Battery, usable kWh", parse.positive
        ),
        battery_kw=questions.needed("--battery-kw", flags.battery_kw, "Battery power, kW", parse.positive),
        max_import_kw=optional("fuse", "Main fuse, such as 3x25 or 17kW (Enter for no limit)", parse.fuse_kw),
    )


def _tried(texts: dict[str, str]) -> list[str]:
    """Load the site in a scratch folder. Returns its warnings of unlikely values."""
    log, warnings = logging.getLogger("gridmodel.site"), []
    with TemporaryDirectory() as scratch:
        path = Path(scratch, "site.toml")

        def kept(record: logging.LogRecord) -> bool:
            warnings.append(record.getMessage().replace(str(path), path.name))
            return False

        for name, text in texts.items():
            Path(scratch, name).write_text(text, encoding="utf-8")
        log.addFilter(kept)
        try:
            build_site(tomllib.loads(texts["site.toml"]), path, [])
        except InputError as error:
            raise InputError(f"nothing was written: {str(error).replace(f'{scratch}/', '')}") from None
        finally:
            log.removeFilter(kept)
    return warnings


def _warnings(answers: Answers, past: History, days_before: float) -> list[str]:
    warnings, peak_kw = [], past.net_kw.max()
    if days_before < LEARNING_DAYS:
        warnings.append(
            f"the forecasts have {_days(days_before)} to learn from before the backtest, and need about "
            f"{LEARNING_DAYS}; it will run, but says little. Export three weeks or more, and best a year"
        )
    if answers.max_import_kw and peak_kw > answers.max_import_kw:
        warnings.append(
            f"the import reaches {peak_kw:,.4g} kW, above the fuse's {answers.max_import_kw:g} kW; "
            "check --fuse and the unit"
        )
    elif past.power["load_kw"].mean() > 50 * answers.battery_kw:
        warnings.append(
            f"the mean load of {past.power['load_kw'].mean():,.4g} kW dwarfs the battery; check the unit"
        )
    if answers.price is None and not (answers.import_fee or answers.tax_rate):
        warnings.append("no fee or tax is added to the file's prices; a market price needs both")
    if answers.demand_charge and past.minutes > 15:
        warnings.append(
            f"the demand charge is taken on means of {past.minutes} minutes, as the data is no finer; "
            "a peak that is billed over less is higher"
        )
    return warnings
