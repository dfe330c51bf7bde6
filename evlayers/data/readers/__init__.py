"""Sessions and prices, read as their publishers and spreadsheets save them."""

from evlayers.data.readers.options import PriceOptions, SessionOptions
from evlayers.data.readers.prices import read_prices
from evlayers.data.readers.results import Prices, Sessions
from evlayers.data.readers.sessions import read_sessions
from evlayers.data.readers.tariff import Tariff

__all__ = [
    "PriceOptions",
    "Prices",
    "SessionOptions",
    "Sessions",
    "Tariff",
    "read_prices",
    "read_sessions",
]
