"""Sets of energy needs."""

from evlayers.sets.base import EnergySet, WorstNeeds
from evlayers.sets.energy.chance import Chance
from evlayers.sets.energy.interval import Interval

__all__ = ["Chance", "EnergySet", "Interval", "WorstNeeds"]
