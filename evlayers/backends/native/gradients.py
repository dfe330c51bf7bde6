"""The gradients in a program's data, from its solution and that solution's response.

The Lagrangian is linear in each datum, with a product of at most two variables as its factor. So
each gradient is that product, times the objective's weight, less the product's change.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from evlayers.backends.native.engine import Table
from evlayers.backends.native.maps import by_circuit, flows, group_loads, smoothed
from evlayers.backends.native.program import Program, Term

Variables = tuple[Tensor, Tensor]  # the power and the table


def gradients(
    program: Program, wanted: Any, point: Variables, move: Variables | None, weight: Tensor | None
) -> Iterator[Tensor]:
    """Those that are `wanted`, a program of flags, in the order of its fields.

    `weight` (B,) is the gradient in the objective. Either it or `move` may be None, for zeros.
    """
    power, table = point
    if move is None:
        move = power.new_zeros(()).expand_as(power), torch.zeros_like(table)
    d_power, change = move[0], Table(program, move[1])
    # `net` is weight·variable − its change: the gradient in whatever multiplies that variable.
    net = Table(program, -move[1] if weight is None else weight[:, None] * table - move[1])
    at, steps = Table(program, table), power.shape[-1]

    def weighed(value: Tensor, d_value: Tensor, share: float = 1.0) -> Tensor:
        if weight is None:
            return -d_value
        return torch.addcmul(-d_value, weight[:, None, None], value, value=share)

    if wanted.cost:
        yield weighed(power, d_power)
    if wanted.smoothing:
        yield weighed(power, d_power, 0.5) * smoothed(program, power)
    if wanted.upper:
        yield -net.ceiling_dual()
    if wanted.curvature:
        load = at.site()[..., :steps]
        yield weighed(load, change.site()[..., :steps], 0.5) * load
    if program.balance is not None:
        moved, d_moved = flows(power), flows(d_power)
        power, d_power = power[:, : program.fleet], d_power[:, : program.fleet]
    if wanted.links:
        links = slice(steps, steps + program.link_count)
        dual = at.site_dual()[..., links]
        yield _dyads(net.site_dual()[..., links], power, -dual, d_power)
    for index, (term, flags) in enumerate(zip(program.terms, wanted.terms, strict=True)):
        if flags.rows and term is program.balance:
            yield (at.dual(index) * d_moved - net.dual(index) * moved).unsqueeze(1)
        elif flags.rows:
            own = index < len(program.vehicle_terms)
            x, dx = (power, d_power) if own else (at.site(), change.site())
            yield _of_rows(term, at.dual(index), dx, -net.dual(index), x)
        if flags.offset:
            yield net.dual(index)
        if flags.price:
            yield net.relief(index)
        if flags.log_weights or flags.gamma:
            both = at.temperature(index) * net.dual(index)
            both = both - change.temperature(index) * at.dual(index)
            yield from [both] * (flags.log_weights + flags.gamma)


def _of_rows(term: Term, a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    """`abᵀ + cdᵀ` where the term has rows, for `a` and `c` by row."""
    if term.by_step:
        pairs = ((by_circuit(term, u), group_loads(term, x)) for u, x in ((a, b), (c, d)))
        return torch.add(*(torch.einsum("bmtk,bgt->bmkg", u, x) for u, x in pairs))
    b, d = b[..., : term.rows.shape[-1]], d[..., : term.rows.shape[-1]]
    if term.rows.shape[:2] != (1, 1):
        return _dyads(a, b, c, d)
    # One matrix for all: a product sums over the days, with no copy for each.
    left, right = torch.cat([a, c]).flatten(0, 1), torch.cat([b, d]).flatten(0, 1)
    return (left.mT @ right).view_as(term.rows)


def _dyads(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    return (a.unsqueeze(-1) * b.unsqueeze(-2)).addcmul_(c.unsqueeze(-1), d.unsqueeze(-2))
