"""Sets of energy needs."""

from evlayers.sets.base import EnergySet, WorstNeeds
from evlayers.sets.energy.chance import Chance
from evlayers.sets.energy.interval import Interval
from evlayers.sets.energy.recourse import AffineRecourse

__all__ = ["AffineRecourse", "Chance", "EnergySet", "Interval", "WorstNeeds"]
