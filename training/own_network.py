"""Let networks of your own set each day's radius and each vehicle's scenario weights.

Run: python training/own_network.py [--epochs N]
"""

import torch
from own_loop import COSTS, load_days, train
from torch import Tensor, nn

import evlayers as ev


def network(features: Tensor, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(features.shape[-1], 16), nn.Tanh(), nn.Linear(16, outputs))


def main() -> None:
    torch.manual_seed(0)
    training, later = load_days()
    days = training.expected
    # A context starts at the value given, and keeps it valid whatever the network returns.
    radius = ev.Context(network(days.day_features, 1), start=0.02)
    weights = ev.Context(network(days.vehicle_features, 3), start=[0.1, 0.3, 0.6])
    layer = ev.ChargingLayer(
        price=ev.price.Ball(radius),
        presence=ev.presence.Expected(ev.presence.Shifts(departure=(-3, -1, 0)), weights),
        smoothing=1e-3,
        **COSTS,
    )
    train(layer.double(), training, later, rate=0.02)


if __name__ == "__main__":
    main()
