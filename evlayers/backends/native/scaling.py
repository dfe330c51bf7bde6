"""Each day in units of its own, in which power and its marginal cost are near 1."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from evlayers.backends.native.maps import flows, smoothed
from evlayers.backends.native.program import Program, Relief, Term
from evlayers.backends.native.settings import LEAST_PRICE, NO_WEIGHT


@dataclass(frozen=True, eq=False)
class Units:
    """kW and money, each (B, 1, 1), and which of them each of the site's sums is in."""

    power: Tensor
    money: Tensor
    sums: Tensor

    def of_rows(self, term: Term) -> Tensor:
        return self.money if term.relief == Relief.EPIGRAPH else self.power


def even_power(program: Program) -> Tensor:
    """(B, N, 1) the power that meets each need when spread over the stay, if the charger can."""
    need = program.vehicle_terms[0].offset.amax(-1, keepdim=True)
    return torch.minimum(need / _stays(program).clamp(min=1), program.upper[:, : program.fleet])


def _stays(program: Program) -> Tensor:
    return program.allowed[:, : program.fleet].sum(-1, keepdim=True)


def scaled(program: Program) -> tuple[Program, Units]:
    """The program in its units, with every tensor in its full shape."""
    units, (days, parts, steps), fleet = _units(program), program.allowed.shape, program.fleet
    kw, per_kw = units.power, units.power / units.money
    count = len(program.vehicle_terms)
    terms = [
        _scaled_term(term, size, units, on_power=index < count or term is program.balance)
        for index, (term, size) in enumerate(zip(program.terms, program.sizes(), strict=True))
    ]
    curvature = (program.curvature * kw * per_kw).expand(days, 1, steps)
    links, groups = program.links, program.groups
    return Program(
        cost=(program.cost * per_kw).expand(days, parts, steps),
        smoothing=smoothed(program, program.smoothing * kw * per_kw),
        upper=(program.upper / kw).expand(days, parts, 1),
        allowed=program.allowed,
        tariff=program.tariff * per_kw,
        curvature=pad(curvature, (0, program.sum_count - steps)),
        links=None if links is None else (links * per_kw[..., None]).expand(days, fleet, -1, steps),
        groups=None if groups is None else groups.expand(days, fleet),
        vehicle_terms=tuple(terms[:count]),
        site_terms=tuple(terms[count : count + len(program.site_terms)]),
        balance=program.balance and terms[-1],
    ), units


def _units(program: Program) -> Units:
    steps, stays = program.allowed.shape[-1], _stays(program)
    energy = (even_power(program) * stays).sum(1, keepdim=True)
    own = energy.new_zeros(()) if program.balance is None else 0.1 * flows(program.upper)[:, :1]
    power = energy / stays.sum(1, keepdim=True).clamp(min=1)
    power = power.where(energy > 0, own.where(own > 0, 1.0))
    rate = program.tariff.abs() + program.smoothing * power + program.curvature * energy / steps
    rate = rate.mean(-1, keepdim=True)
    for term in program.site_terms:
        if term.relief == Relief.EPIGRAPH:
            rate = rate + term.rows[..., :steps].square().mean((-2, -1)).sqrt().unsqueeze(-1)
        elif term.relief == Relief.SHARED:
            rate = rate + term.price / steps
    price = program.vehicle_terms[0].price
    last_resort = price.expand(len(power), *[1, 1, *price.shape][-2:]).amax((1, 2), keepdim=True)
    money = power * rate.where(rate > 0, last_resort.where(last_resort > 0, 1.0))
    index = torch.arange(program.sum_count, device=power.device) - steps
    return Units(power, money, money.where((index >= 0) & (index < program.link_count), power))


def _scaled_term(term: Term, size: tuple[int, int, int], units: Units, on_power: bool) -> Term:
    (owners, height, reliefs), unit, days = size, units.of_rows(term), len(units.power)
    offset = (term.offset / unit).expand(days, owners, height)
    price = (term.price * unit / units.money).expand(days, owners, reliefs)
    if on_power and term.bounded:
        price = price.clamp(min=LEAST_PRICE / reliefs)
    if term.diagonal:
        # A row that is switched off becomes 0 ≥ −1.
        on = offset > -math.inf
        return replace(term, rows=term.rows * on, offset=offset.where(on, -1.0), price=price)
    if term.by_step:
        rows = term.rows.expand(days, -1, -1, -1)
        return replace(term, rows=rows, offset=offset.nan_to_num(neginf=0.0), price=price)
    columns = units.power if on_power else units.sums[..., : term.rows.shape[-1]]
    rows = (term.rows * (columns / unit).unsqueeze(-2)).expand(days, owners, -1, -1)
    if term.log_weights is None or term.gamma is None:
        return replace(term, rows=rows, offset=offset, price=price)
    # A scenario of no weight becomes a milder copy of the likeliest, so it is never the worst.
    log_weights = term.log_weights.expand(days, owners, height)
    void, likeliest = log_weights < NO_WEIGHT, log_weights.argmax(-1, keepdim=True)
    rows = rows.take_along_dim(likeliest.unsqueeze(-1), -2).where(void.unsqueeze(-1), rows)
    offset = (offset.gather(-1, likeliest) - 1).where(void, offset)
    return Term(
        term.cone, term.relief, rows, offset, price, log_weights, term.gamma.expand(days, owners, 1)
    )
