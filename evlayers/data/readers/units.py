"""Units of energy, power and price, as headers and options spell them."""

import re
from dataclasses import dataclass

from evlayers.data.readers.vocabulary import fold, words

_KWH = {"wh": 1e-3, "kwh": 1.0, "kwhr": 1.0, "mwh": 1e3, "mwhe": 1e3, "mwhr": 1e3}
_KWH |= {"kilowatthour": 1.0, "kilowatthours": 1.0, "megawatthour": 1e3}
_KW = {"w": 1e-3, "watt": 1e-3, "watts": 1e-3, "kw": 1.0, "kilowatt": 1.0, "mw": 1e3}
_KG = {"g": 1e-3, "gram": 1e-3, "kg": 1.0, "t": 1e3, "tonne": 1e3, "lb": 0.45359237}
_CODES = "eur usd gbp chf dkk nok sek pln czk huf ron aud cad nzd jpy cny inr brl"
_CURRENCIES = {code: code.upper() for code in _CODES.split()} | {"euro": "EUR", "euros": "EUR"}
_SIGNS = {"€": "EUR", "£": "GBP", "円": "JPY", "$": "$"}  # $ does not say whose dollar
_HUNDREDTHS = {"ct", "cts", "cent", "cents", "eurocent", "centimes", "pence", "ore", "snt", "rp"}
_WHOLE = {"per", "dollar", "dollars", "kr", "zl", "yen", "c", "p"}


@dataclass(frozen=True)
class PriceUnit:
    """`divisor` turns a price in this unit into whole currency units per kWh."""

    divisor: float
    currency: str | None = None


def energy_unit(text: str) -> float | None:
    """The kWh in one of the unit that `text` names; None if it names none, or several."""
    sizes = {_KWH[word] for word in words(text) if word in _KWH}
    return sizes.pop() if len(sizes) == 1 else None


def power_unit(text: str) -> float | None:
    """The kW in one of the unit that `text` names; None if it names none, or several."""
    sizes = {_KW[word] for word in words(text) if word in _KW}
    return sizes.pop() if len(sizes) == 1 else None


def is_load_unit(text: str) -> bool:
    """Whether `text` is a unit of power or of energy, and nothing else."""
    return fold(text).strip(" []()") in {*_KW, *_KWH}


def emissions_unit(text: str) -> float | None:
    """The kg a kWh in one of the unit that `text` names, such as gCO2eq/kWh or lbs per MWh."""
    plain = re.sub(r"co[ _]?2?[ _-]?(eq?)?|per|[\W_]", " ", fold(text))
    match = re.search(rf"\b({'|'.join(_KG)})s? +([km]) ?wh\b", plain)
    return _KG[match[1]] / _KWH[f"{match[2]}wh"] if match else None


def currency(text: str) -> str | None:
    """The currency that `text` names."""
    named = [_CURRENCIES[word] for word in words(text) if word in _CURRENCIES]
    return next(iter(named + [code for sign, code in _SIGNS.items() if sign in text]), None)


def is_unit(text: str) -> bool:
    """Whether `text` is a currency, a unit of energy or both, and nothing else."""
    found = set(words(text))
    known = found <= {*_KWH, *_CURRENCIES, *_HUNDREDTHS, *_WHOLE}
    return known and bool(found or text.strip() in _SIGNS)


def price_unit(text: str, strict: bool = False) -> PriceUnit | None:
    """The unit of price that `text` names.

    Args:
        strict: `text` is a unit and nothing else, so that a word not understood is a mistake.
    """
    size, found = energy_unit(text), set(words(text))
    if size is None or (strict and not is_unit(text) and not re.match(r"[A-Z]{3}/", text)):
        return None
    short = re.search(
        r"(?<![a-z])([cp]|c[€$]|[€$]c|ceur|eurc)[\s_/]*(per)?[\s_]*[km]wh", fold(text)
    )
    hundredths = bool(found & _HUNDREDTHS or short or "¢" in text or "GBp" in text)
    return PriceUnit(size * (100 if hundredths else 1), currency(text))
