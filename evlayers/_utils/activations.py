"""The activation of the networks that see every scenario."""

from torch import Tensor, nn


class Tanh(nn.Module):
    """By way of the sigmoid, which on some processors takes a tenth of the time of `tanh`."""

    def forward(self, x: Tensor) -> Tensor:
        return x.mul(2).sigmoid_().mul(2).sub_(1)
