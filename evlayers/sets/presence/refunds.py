"""What a surplus is refunded at: the lowest price of each stay, by a kernel or by operators."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from evlayers import kernels
from evlayers.kernels.fused import Fusion, Tensors, can_fuse
from evlayers.sets.base import Stays


def refunded(stays: Stays, price: Tensor) -> Stays:
    """The scenarios `stays`, with a surplus refunded at each one's lowest `price` (B, T)."""
    assert stays.directions is not None
    presence = stays.directions.detach()
    ways = [partial(way, presence) for way in (_by_operators, _forward, _backward)]
    lowest = Fusion(*ways) if can_fuse(price, presence) else ways[0]
    return replace(stays, refund=lowest(price, price.amax(-1))[0])


def _by_operators(presence: Tensor, price: Tensor, highest: Tensor) -> Tensors:
    return (price[:, None, None].where(presence > 0, highest[:, None, None, None]).amin(-1),)


def _forward(presence: Tensor, price: Tensor, highest: Tensor) -> Tensors:
    lowest = price.new_empty(len(price), *presence.shape[1:3])
    _launch(presence, price, highest, lowest)
    return (lowest,)


def _backward(presence: Tensor, price: Tensor, highest: Tensor, d_lowest: Tensor) -> Tensors:
    found = price.new_empty(price.shape), highest.new_empty(highest.shape)
    _launch(presence, price, highest, d_lowest, *found)
    return found


def _launch(
    presence: Tensor, price: Tensor, highest: Tensor, lowest: Tensor, *found: Tensor
) -> None:
    presence = presence.flatten(1, 2)
    arguments = kernels.Arguments(*presence.shape[1:], bool(found))
    arguments.add(presence, price, highest, lowest.flatten(1), *found)
    kernels.launch("refunds", arguments, len(price), price, presence.numel() // 64)
