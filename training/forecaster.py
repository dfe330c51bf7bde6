"""Train forecasts of price, need and stay for the cost of the plans that they lead to.

Run: python training/forecaster.py [--epochs N]
"""

import torch
from own_loop import COSTS, load_days, train
from torch import nn

import evlayers as ev


class Forecaster(nn.Module):
    """Corrects the expected days, starting from no correction, and plans for the result."""

    def __init__(self, like: ev.Days) -> None:
        super().__init__()

        def linear(inputs: int, outputs: int) -> nn.Linear:
            module = nn.Linear(inputs, outputs, dtype=like.dtype)
            nn.init.zeros_(module.weight)
            nn.init.zeros_(module.bias)
            return module

        per_day, per_vehicle = like.day_features.shape[-1], like.vehicle_features.shape[-1]
        self.hourly_price = linear(per_day, 24)
        self.log_need = linear(per_vehicle, 1)
        # One pair of shifts makes one scenario: the stay, with ends that pass gradients.
        self.stay = ev.presence.Shifts(
            arrival=linear(per_vehicle, 1), departure=linear(per_vehicle, 1)
        )
        self.layer = ev.ChargingLayer(smoothing=1e-3, **COSTS)

    def forward(self, days: ev.Days) -> ev.Plan:
        change = 0.01 * self.hourly_price(days.day_features)
        forecast = days.replace(
            price=days.price + change.repeat_interleave(days.steps // 24, -1),
            energy=days.energy * self.log_need(days.vehicle_features).squeeze(-1).exp(),
            presence=self.stay(days).squeeze(2).clamp(max=1),
        )
        return self.layer(forecast)


def main() -> None:
    torch.manual_seed(0)
    training, later = load_days()
    train(Forecaster(training.expected), training, later, rate=0.01)


if __name__ == "__main__":
    main()
