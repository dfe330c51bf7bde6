"""Sessions, prices and a building's load, read as their publishers and spreadsheets save them."""

from evlayers.data.readers.load import read_load
from evlayers.data.readers.options import LoadOptions, PriceOptions, SessionOptions
from evlayers.data.readers.prices import read_prices
from evlayers.data.readers.results import Load, Prices, Sessions
from evlayers.data.readers.sessions import read_sessions
from evlayers.data.readers.tariff import Tariff

__all__ = [
    "Load",
    "LoadOptions",
    "PriceOptions",
    "Prices",
    "SessionOptions",
    "Sessions",
    "Tariff",
    "read_load",
    "read_prices",
    "read_sessions",
]
