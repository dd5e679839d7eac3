"""Units as headers, cells and settings spell them."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from gridmodel.errors import quoted
from gridmodel.io.tables.sheet import parted


@dataclass(frozen=True)
class Unit:
    """A value times `factor` is in kW, in kWh, or a price per kWh."""

    name: str
    kind: Literal["power", "energy", "price"]
    factor: float


_PREFIXES = {"": 1e-3, "k": 1.0, "kilo": 1.0, "m": 1e3, "mega": 1e3, "g": 1e6}
_WATTS = re.compile(r"(k|kilo|m|mega|g|)(?:w|watts?)(h|hours?|stunden?|uur|heures?)?")
_CENTS = {"ct", "cts", "c", "cent", "cents", "¢", "p", "pence", "öre", "øre", "ore", "rp", "eurocent", "snt"}
_MONEY = re.compile(
    r"[€$£¥]|eur|euros?|usd|gbp|chf|[sn][eo]k|dkk|pln|czk|huf|ron|aud|nzd|cad|jpy|inr"
    r"|kr|zł|kč|ft|lei|лв|грн|円|元"
)
_PRICE = re.compile(r"\w*(prices?|preise?|prijs|pris|hinta)|prix|precio|prezzo|preço|cena|ár|цена|spot|lmp")
_CHARGES = {"cost", "costs", "kosten", "rate", "tariff", "tarif", "tarief", "fee"}  # a price only before "/"
_PER = {"per", "pro", "je", "par", "por"}
_EMISSION = re.compile(r"[kt]?g|t|[kt]?g?co2\w*")
_CYRILLIC = {"вт": "w", "квт": "kw", "мвт": "mw"}
_PLAIN = re.compile(r"|[-\u2013%1av]|p\.?u\.?|°c|w/m2|m/s|km/h|ohms?|ω|amps|[km]var|[a-z]{3} ?/ ?[kmg]?wh")


def names_a_price(text: str) -> bool:
    return any(map(_PRICE.fullmatch, _words(text)))


@lru_cache(maxsize=1024)
def unit_in(text: str) -> Unit | None:
    """The unit that a header such as "Price [EUR/MWh]" or "load_w" states. One in brackets counts first."""
    text = unicodedata.normalize("NFKC", text)
    priced = names_a_price(text)
    for part in [*reversed(re.findall(r"[(\[]([^()\[\]]*)[)\]]", text)), text]:
        if unit := _unit(_words(part), priced):
            return unit
    return None


def named_unit(name: str) -> Unit:
    """The unit that a setting names."""
    if not is_unit(name) or not (unit := unit_in(name)):
        raise ValueError(f"{quoted(name)} is not a unit such as W, kW, Wh, kWh, EUR/MWh or ct/kWh")
    return unit


def is_unit(text: str) -> bool:
    """Whether `text` is nothing but a unit, or stands in for one."""
    bare = unicodedata.normalize("NFKC", text).strip().strip("()[]").lower()
    words = [word for word in _words(bare) if word != "/"]
    if _PLAIN.fullmatch(bare):
        return True
    known = (word in (*_CENTS, "h") or _MONEY.fullmatch(word) or _WATTS.fullmatch(word) for word in words)
    return bool(words) and all(known)


def _words(text: str) -> list[str]:
    text = re.sub(r"(?<=[a-z]{2})(?=kWh?\b)|(?<=[A-Z]{3})(?=[kM]Wh\b)", " ", parted(text))  # loadkW, EURMWh
    text = re.sub(
        r"(?i)([км]?вт)(?:[·.* -]?(ч))?\b", lambda m: _CYRILLIC[m[1].lower()] + "h" * bool(m[2]), text
    )
    text = re.sub(r"(?i)(kilo|mega)[ _-](?=watt)|(watts?)[ _-](?=hour|stunde|heure)", r"\1\2", text)
    text = re.sub(r"(?i)(?<![^\W_])([km])[ _](wh?)(?![^\W_])", r"\1\2", text)  # k Wh
    text = re.sub(r"(?i)\b([km]?w)[·.* -]h\b", r"\1h", text)
    return ["/" if word in _PER else word for word in re.findall(r"[^\W_]+|[/€$£¥¢]", text.lower())]


def _unit(words: list[str], priced: bool) -> Unit | None:
    found = [(k, match) for k, word in enumerate(words) if (match := _WATTS.fullmatch(word))]
    if not found:
        cents = priced and not (_CENTS - {"c"}).isdisjoint(words)
        return Unit("cents/kWh", "price", 0.01) if cents else None
    k, match = found[-1]
    factor = _PREFIXES[match[1]]
    name = {1e-3: "W", 1.0: "kW", 1e3: "MW", 1e6: "GW"}[factor] + ("h" if match[2] else "")
    before, after = words[:k], words[k + 1 : k + 3]
    per = before[-1:] == ["/"]
    payment = before[-2:-1] if per else before[-1:]
    paid = any(map(_MONEY.fullmatch, payment)) or (not _CENTS.isdisjoint(payment) and (per or priced))
    paid |= (
        per and any(re.fullmatch("[a-z]{3}", word) for word in payment) and factor == 1e3 and bool(match[2])
    )
    paid |= per and not _CHARGES.isdisjoint(payment)
    if per and any(map(_EMISSION.fullmatch, payment)):
        return None
    if match[2] and (paid or priced):
        cents = not _CENTS.isdisjoint(payment) or (priced and not (_CENTS - {"c", "p"}).isdisjoint(words))
        return Unit(f"{'cents' if cents else 'price'}/{name}", "price", (0.01 if cents else 1.0) / factor)
    if paid or after in (["/", "m2"], ["m2"], ["/", "kwp"]) or words[k + 1 : k + 2] == ["m2"]:
        return None  # a price per kW, an irradiance or a yield: none is converted
    if match[2] and after == ["/", "h"]:
        return Unit(f"{name}/h", "power", factor)
    return Unit(name, "energy" if match[2] else "power", factor)
