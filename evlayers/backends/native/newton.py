"""The Newton system, solved through its structure.

Each vehicle's block is a diagonal plus a few rows, and is eliminated by itself. The site's terms
add up to one Hessian, and a battery's block is tridiagonal. What is left is one positive definite
system a day, as large as the sums.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from evlayers.backends.native.cones import Free, axis, dot
from evlayers.backends.native.maps import (
    apply_balance,
    apply_rows,
    by_circuit,
    couple,
    flows,
    gather_relief,
    members,
    spread_relief,
    times,
    transpose_balance,
    transpose_rows,
    uncouple,
)
from evlayers.backends.native.program import Cone, Program, Relief, Term
from evlayers.backends.native.settings import FREE_COST, PIVOT_FLOOR, PIVOT_GUARD


@dataclass(frozen=True, eq=False)
class Vector:
    """Unknowns of the Newton system, or the right-hand sides of their equations."""

    power: Tensor
    site: Tensor
    site_dual: Tensor
    duals: tuple[Tensor, ...]
    reliefs: tuple[Tensor, ...]


class Newton:
    """A factorisation of the system

    (stiffness)·dy − rowsᵀdu + coupleᵀdw = rhs.power
    curvature·dx − rowsᵀdu − dw          = rhs.site
    couple·dy − dx                       = rhs.site_dual
    rows·(dy or dx) + d_relief + H·du    = rhs.duals
    relief_stiffness·d_relief − eᵀdu     = rhs.reliefs
    """

    def __init__(
        self,
        program: Program,
        cones: list[Free],
        owners: list[Tensor],
        stiffness: Tensor,
        relief_stiffness: list[Tensor],
        reliefs: list[Tensor],
        proximal: Tensor,
    ) -> None:
        self.program, count = program, len(program.vehicle_terms)
        compliance = program.allowed / (stiffness + proximal)
        self.compliance = compliance[:, : program.fleet]
        own, balance = compliance[:, program.fleet :], program.balance
        self.battery = None if balance is None else _Battery(balance, own)
        self.relief_compliance = [
            _looseness(term, relief) / (value + proximal)
            for term, value, relief in zip(
                program.vehicle_terms, relief_stiffness, reliefs, strict=False
            )
        ]
        self.sites = [
            _CircuitTerm(term, cone, on) if term.by_step else _SiteTerm(term, cone, relief)
            for term, cone, on, relief in list(
                zip(program.terms, cones, owners, relief_stiffness, strict=True)
            )[count : count + len(program.site_terms)]
        ]
        fleet, fleet_size = self._eliminate_vehicles(cones[:count])
        if self.battery is not None:
            own, own_size = self.battery.response(fleet.shape[-1])
            fleet, fleet_size = fleet + own, fleet_size + own_size
        self.site_factor = self._factor_site(proximal)
        root = _invert(self.site_factor)
        site = root.mT @ root
        self.schur_factor = _factor(fleet + site, fleet_size + site.diagonal(dim1=-2, dim2=-1))

    def _eliminate_vehicles(self, cones: list[Free]) -> tuple[Tensor, Tensor]:
        """The fleet's response to the site's prices, and its diagonal before cancellation."""
        terms, links = self.program.vehicle_terms, self.program.links
        rows = terms[0].rows if len(terms) == 1 else torch.cat([term.rows for term in terms], -2)
        weighted = rows * self.compliance.unsqueeze(-2)
        block, size, first = weighted @ rows.mT, [], 0
        for index, (term, cone) in enumerate(zip(terms, cones, strict=True)):
            last = first + term.offset.shape[-1]
            own, unit = block[..., first:last, first:last], axis(term)
            each, relief = term.relief == Relief.EACH, self.relief_compliance[index]
            if term.relief == Relief.EPIGRAPH:
                alone = own.diagonal(dim1=-2, dim2=-1) + cone.diagonal + cone.beta * cone.g.square()
                stiffest = alone.where(unit > 0, torch.inf).amin(-1, keepdim=True).clamp(min=1)
                relief = self.relief_compliance[index] = relief.minimum(FREE_COST * stiffest)
            own += torch.diag_embed(cone.diagonal + relief if each else cone.diagonal)
            own += _outer(cone.beta * cone.g, cone.g) + _outer((0 if each else relief) * unit, unit)
            size.append(own.diagonal(dim1=-2, dim2=-1).clone())
            own += _outer(cone.alpha * unit, unit)
            first = last
        self.root = _invert(_factor(block, torch.cat(size, -1)))
        self.reduced = self.root @ weighted

        direct, reduced = torch.diag_embed(self.compliance.sum(1, keepdim=True)), self.reduced
        if links is not None:
            pulled = links * self.compliance.unsqueeze(-2)
            cross, corner = pulled.sum(1, keepdim=True), (pulled @ links.mT).sum(1, keepdim=True)
            upper, lower = torch.cat([direct, cross.mT], -1), torch.cat([cross, corner], -1)
            direct = torch.cat([upper, lower], -2)
            reduced = torch.cat([reduced, reduced @ links.mT], -1)
        stacked = reduced.flatten(1, 2).unsqueeze(1)
        if self.program.groups is not None:
            direct, stacked = self._with_groups(direct, reduced)
        return direct - stacked.mT @ stacked, direct.diagonal(dim1=-2, dim2=-1)

    def _with_groups(self, direct: Tensor, reduced: Tensor) -> tuple[Tensor, Tensor]:
        """The fleet's direct response and its stacked rows, extended to the groups' loads."""
        inside, links = members(self.program), self.program.links
        own = inside.mT @ self.compliance
        cross = torch.diag_embed(own)
        if links is not None:
            pulled = torch.einsum("bng,bnt,bnlt->bgtl", inside, self.compliance, links)
            cross = torch.cat([cross, pulled], -1)
        cross, corner = cross.flatten(1, 2).unsqueeze(1), torch.diag_embed(own.flatten(1))
        upper, lower = [direct, cross.mT], [cross, corner.unsqueeze(1)]
        spread = (inside[:, :, None, :, None] * self.reduced.unsqueeze(-2)).flatten(-2)
        return (
            torch.cat([torch.cat(upper, -1), torch.cat(lower, -1)], -2),
            torch.cat([reduced, spread], -1).flatten(1, 2).unsqueeze(1),
        )

    def _factor_site(self, proximal: Tensor) -> Tensor:
        size = self.program.curvature + proximal
        hessian = torch.diag_embed(size)
        for site in self.sites:
            part, part_size = site.hessian(size.shape[-1])
            hessian, size = hessian + part, size + part_size
        return _factor(hessian, size)

    def solve(self, rhs: Vector) -> Vector:
        program, count = self.program, len(self.program.vehicle_terms)
        terms = program.vehicle_terms
        vehicle_parts = list(zip(terms, self.relief_compliance, rhs.reliefs, strict=False))
        site_parts = list(zip(self.sites, rhs.duals[count:], rhs.reliefs[count:], strict=False))

        targets = [
            target - spread_relief(term, compliance * push)
            for (term, compliance, push), target in zip(vehicle_parts, rhs.duals, strict=False)
        ]
        target = times(self.root, torch.cat(targets, -1))

        def respond(pushes: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
            push = pushes[:, : program.fleet]
            rest = target - times(self.reduced, push)
            power = self.compliance * push + times(self.reduced.mT, rest)
            if self.battery is None:
                return power, rest, []
            parts, dual = self.battery.solve(pushes[:, program.fleet :], rhs.duals[-1])
            return torch.cat([power, parts], 1), rest, [dual]

        site_push, alone = rhs.site, [site.solve(a, b) for site, a, b in site_parts]
        for site, (dual, _) in zip(self.sites, alone, strict=True):
            site_push = site_push + transpose_rows(site.term, dual, site_push.shape[-1])
        mismatch = couple(program, respond(rhs.power)[0]) - rhs.site_dual
        mismatch = mismatch - _solve(self.site_factor, site_push)
        site_dual = _solve(self.schur_factor, mismatch)

        power, rest, balance = respond(rhs.power - uncouple(program, site_dual))
        sizes = [term.offset.shape[-1] for term in terms]
        duals = list(times(self.root.mT, rest).split(sizes, -1))
        reliefs = [
            compliance * (push + gather_relief(term, dual))
            for (term, compliance, push), dual in zip(vehicle_parts, duals, strict=True)
        ]
        change = _solve(self.site_factor, site_push + site_dual)
        for site, (dual, relief) in zip(self.sites, alone, strict=True):
            # Added to the first part, whose rounding the site's sums have already answered.
            moved = site.solve(apply_rows(site.term, change), torch.zeros_like(relief))
            duals.append(dual - moved[0])
            reliefs.append(relief - moved[1])
        reliefs += [torch.zeros_like(dual[..., :1]) for dual in balance]
        return Vector(power, change, site_dual, (*duals, *balance), tuple(reliefs))


class _Battery:
    """Its equations' block `AΘAᵀ`, for the compliance `Θ` (B, 3, T) of its parts."""

    def __init__(self, term: Term, compliance: Tensor) -> None:
        self.term, self.compliance = term, compliance
        own = (term.rows[:, 0].square() * flows(compliance)).sum(1, keepdim=True)
        level, pivots, carried = compliance[:, -1:], [], torch.zeros_like(own[..., 0])
        # As sums of positive numbers, where Cholesky's method would take differences.
        for of_flows, of_level in zip(own.unbind(-1), level.unbind(-1), strict=True):
            carried = carried + of_flows
            pivots.append(carried + (of_level + PIVOT_FLOOR))
            carried = carried * of_level / pivots[-1]
        root = torch.stack(pivots, -1).sqrt()
        self.factor = root.diag_embed() - (level / root)[..., :-1].diag_embed(-1)

    def response(self, width: int) -> tuple[Tensor, Tensor]:
        """To the prices of the site's sums, and its diagonal before cancellation."""
        pull = (self.term.rows[:, 0] * flows(self.compliance)).diff(dim=1)
        direct, more = flows(self.compliance).sum(1, keepdim=True), width - pull.shape[-1]
        reduced = _invert(self.factor) * pull.unsqueeze(-2)
        full = direct.diag_embed() - reduced.mT @ reduced
        return pad(full, (0, more, 0, more)), pad(direct, (0, more))

    def solve(self, push: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The changes of its parts and of its multipliers."""
        dual = _solve(self.factor, rows - apply_balance(self.term, self.compliance * push))
        return self.compliance * (push + transpose_balance(self.term, dual)), dual


class _SiteTerm:
    """A site term with its relief eliminated: its inverse is a diagonal less two dyads."""

    def __init__(self, term: Term, cone: Free, relief_stiffness: Tensor) -> None:
        self.term, self.cone, self.stiffness = term, cone, relief_stiffness
        self.axis = axis(term)
        each = term.relief == Relief.EACH
        self.weight = 1 / (cone.diagonal + 1 / relief_stiffness if each else cone.diagonal)
        shared = term.relief in (Relief.SHARED, Relief.EPIGRAPH)
        self.axis_gain = shared / (
            dot(self.weight, self.axis) + (relief_stiffness if shared else 0)
        )
        self.tilt = self.axis_gain * dot(self.weight * self.axis, cone.g)
        self.normal = cone.g - self.tilt * self.axis
        self.normal_gain = cone.beta / (1 + cone.beta * dot(self.weight * self.normal, self.normal))

    def hessian(self, width: int) -> tuple[Tensor, Tensor]:
        """The term's part of the site's Hessian, and its diagonal before cancellation."""
        rows = self.term.rows
        if self.term.diagonal:
            full = torch.diag_embed(pad(self.weight * rows.square(), (0, width - rows.shape[-1])))
        else:
            rows = pad(rows, (0, width - rows.shape[-1]))
            full = (rows * self.weight.unsqueeze(-1)).mT @ rows
        size = full.diagonal(dim1=-2, dim2=-1)
        if self.term.relief in (Relief.SHARED, Relief.EPIGRAPH):
            for vector, gain in ((self.axis, self.axis_gain), (self.normal, self.normal_gain)):
                pulled = transpose_rows(self.term, self.weight * vector, width)
                full = full - _outer(gain * pulled, pulled)
        return full, size

    def solve(self, rows: Tensor, push: Tensor) -> tuple[Tensor, Tensor]:
        """The changes of multiplier and relief, given what the site's sums leave to the rows."""
        if self.term.relief == Relief.NONE:
            return self.weight * rows, torch.zeros_like(push)
        if self.term.relief == Relief.EACH:
            dual = self.weight * (rows - push / self.stiffness)
            return dual, (push + rows / self.cone.diagonal) / (
                self.stiffness + 1 / self.cone.diagonal
            )
        along = self.axis_gain * (dot(self.weight * self.axis, rows) + push)
        across = self.normal_gain * (dot(self.weight * self.normal, rows) - self.tilt * push)
        dual = self.weight * (rows - along * self.axis - across * self.normal)
        return dual, along - self.tilt * across + self.cone.alpha * push


class _CircuitTerm:
    """The circuits' small cones, inverted one by one. They tie groups within a step only."""

    def __init__(self, term: Term, cone: Free, on: Tensor) -> None:
        # H⁻¹ = weight·(2·normal·normalᵀ − sign)
        self.term, self.weight = term, on / cone.diagonal
        self.sign = 2 * axis(term) - 1
        self.normal = self.sign * cone.g if term.cone == Cone.LORENTZ else torch.ones_like(cone.g)

    def hessian(self, width: int) -> tuple[Tensor, Tensor]:
        inverse = 2 * _outer(self.normal, self.normal) - self.sign.diag_embed()
        rows, inverse = self.term.rows, by_circuit(self.term, self.weight.unsqueeze(-1) * inverse)
        blocks = torch.einsum("bmkg,bmtkl,bmlh->bght", rows, inverse, rows)
        full = torch.diag_embed(blocks, dim1=2, dim2=4).flatten(3).flatten(1, 2).unsqueeze(1)
        before = width - full.shape[-1]
        full = pad(full, (before, 0, before, 0))
        return full, full.diagonal(dim1=-2, dim2=-1)

    def solve(self, rows: Tensor, push: Tensor) -> tuple[Tensor, Tensor]:
        # Not by the matrix: this way rounding moves the multiplier along its cone, not out of it.
        dual = 2 * dot(self.normal, rows) * self.normal - self.sign * rows
        return self.weight * dual, torch.zeros_like(push)


def _looseness(term: Term, relief: Tensor) -> Tensor | float:
    """A factor on the compliance of a vehicle's relief.

    Under a very dear shortfall a worst-case cost must move by millions. The proximal term would
    hold it back for hundreds of iterations, so there it is relative to the cost's size.
    """
    if term.relief == Relief.EPIGRAPH:
        return relief.abs().clamp(min=1)
    return float(term.relief != Relief.NONE)


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a.unsqueeze(-1) * b.unsqueeze(-2)


def _factor(matrix: Tensor, size: Tensor) -> Tensor:
    """The Cholesky factor of a matrix whose diagonal was `size` before anything was subtracted."""
    order = matrix.shape[-1]
    guarded = matrix + torch.diag_embed(PIVOT_GUARD * order**0.5 * size + PIVOT_FLOOR)
    # The `_ex` form reads no status back from the device; a failure shows in the residuals.
    return guarded.sqrt() if order == 1 else torch.linalg.cholesky_ex(guarded).L


def _invert(factor: Tensor) -> Tensor:
    if factor.shape[-1] == 1:
        return factor.reciprocal()
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def _solve(factor: Tensor, vector: Tensor) -> Tensor:
    # By substitution: multiplying by an inverse would leave a residual that grows as 1/μ².
    half = torch.linalg.solve_triangular(factor, vector.unsqueeze(-1), upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(-1)
