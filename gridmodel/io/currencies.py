"""The rough size of each currency, to tell a likely price from one in the wrong unit."""

import re

_CODES_BY_UNITS_PER_EURO = {
    0.4: "BHD KWD OMR",
    1: "CHF EUR GBP JOD USD € £",
    1.7: "AUD AZN BAM BGN CAD NZD SGD ЛВ",
    4: "AED GEL ILS MYR PEN PLN QAR RON SAR TND LEI ZŁ ₪",
    7: "BRL CNY DKK HKD R$ 元",
    11: "GHS MAD NOK SEK KR KR.",
    22: "CZK MDL MXN ZAR ZMW KČ",
    45: "EGP THB TRY TWD UAH UYU ГРН ₴ ₺ ฿",
    100: "ALL BDT DOP INR MKD PHP RSD RUB ₹ ₽ ₱",
    160: "DZD ETB ISK JMD JPY KES NPR ¥ 円",
    400: "AMD HUF LKR PKR FT",
    600: "CRC KZT XAF XOF",
    1500: "ARS CLP KRW NGN RWF ₩ ₦",
    4000: "COP MNT TZS UGX",
    20_000: "IDR UZS VND",
}
_UNITS_PER_EURO = {
    code: float(size) for size, own in _CODES_BY_UNITS_PER_EURO.items() for code in own.split()
}
_HUNDREDTHS = {"¢": 1, "c": 1, "ct": 1, "cts": 1, "cent": 1, "cents": 1, "p": 1, "pence": 1, "gbx": 1}
_HUNDREDTHS |= {"öre": 11, "øre": 11, "ore": 11, "paise": 100}


def units_per_euro(currency: str) -> float | None:
    """Within a factor of about two; None for a label that is not known. "$" counts as a US dollar."""
    label = currency.strip()
    if label.lower() in _HUNDREDTHS or label == "GBp":
        return 100.0 * _HUNDREDTHS.get(label.lower(), 1)
    return (
        1.0 if re.fullmatch(r"(US|AU?|CA?|NZ)?\$|(?i:euros?)", label) else _UNITS_PER_EURO.get(label.upper())
    )


def other_currency(text: str, currency: str) -> str | None:
    """The code in a header or unit such as "Price (EUR/MWh)", if `currency` is the code of another."""
    found = re.search(r"(?<![A-Z])([A-Z]{3}) ?[/_] ?[KM]WH", text.upper())
    codes = {found[1], currency.strip().upper()} if found else set()
    differ = len(codes) == 2 and all(len(code) == 3 and code in _UNITS_PER_EURO for code in codes)
    return found[1] if found and differ else None
