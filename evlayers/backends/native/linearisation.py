"""The optimality conditions at one iterate: their residuals, and steps that reduce them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from evlayers.backends.native.cones import CONES, axis, dot, pace, settled
from evlayers.backends.native.maps import (
    active_owners,
    couple,
    forces,
    gather_relief,
    rows_of_terms,
    spread_relief,
)
from evlayers.backends.native.newton import Newton, Vector
from evlayers.backends.native.program import (
    BATTERY_PARTS,
    Cone,
    Point,
    Program,
    Relief,
    TermPoint,
    map_tensors,
)
from evlayers.backends.native.settings import REFINEMENTS, SMALL_FLEET, Attempt

Tree = TypeVar("Tree", Point, TermPoint)

_POSITIVE: dict[Cone, tuple[str, ...]] = {
    Cone.ORTHANT: ("slack", "dual"),
    Cone.ENTROPY: ("slack", "dual", "margin", "temperature"),
}


def day_sum(value: Tensor) -> Tensor:
    return value.sum((1, 2), keepdim=True)


def day_max(*values: Tensor) -> Tensor:
    return torch.stack([value.amax((1, 2), keepdim=True) for value in values]).amax(0)


def emphasis(program: Program) -> Tensor:
    """(B, 1, 1) the weight of the site's barriers."""
    stays = program.allowed[:, : program.fleet]
    return (day_sum(stays).double() / (SMALL_FLEET * stays.shape[-1])).clamp(min=1)


def barrier_weights(program: Program) -> Tensor | float:
    """Of the bounds on the power: 1 for a vehicle, and the site's for a battery."""
    if program.balance is None:
        return 1.0
    return pad(emphasis(program).expand(-1, BATTERY_PARTS, 1), (0, 0, program.fleet, 0), value=1.0)


class Linearisation:
    """Everything that one iteration needs of a point. Figures for a day are (B, 1, 1)."""

    def __init__(self, program: Program, point: Point, attempt: Attempt) -> None:
        self.program, self.point, self.attempt = program, point, attempt
        self.capped = program.allowed & program.upper.isfinite()
        self.floor_slack = point.power + ~program.allowed
        self.cones = [
            CONES[term.cone](term, at) for term, at in zip(program.terms, point.terms, strict=True)
        ]
        owners = active_owners(program)
        self.parts = list(zip(program.terms, point.terms, self.cones, owners, strict=True))
        of_site, self.weights = emphasis(program), barrier_weights(program)
        self.emphasis = [torch.ones_like(of_site)] * len(program.vehicle_terms)
        self.emphasis += [of_site] * (len(program.terms) - len(self.emphasis))
        self.dual_size = day_max(*(at.dual.abs() * on for _, at, _, on in self.parts)).clamp(min=1)
        self.primal_size = day_max(point.power).clamp(min=1)
        self.stiffness = (
            program.smoothing
            + point.floor_dual / self.floor_slack
            + point.ceiling_dual / point.headroom
        )
        self.relief_stiffness = [
            at.relief_dual / at.relief if term.bounded else torch.zeros_like(at.relief)
            for term, at, _, _ in self.parts
        ]

    @cached_property
    def newton(self) -> Newton:
        proximal = self.attempt.proximal * (self.dual_size / self.primal_size).sqrt()
        owners, stiffness = [on for *_, on in self.parts], self.relief_stiffness
        reliefs = [at.relief for at in self.point.terms]
        return Newton(
            self.program, self.cones, owners, self.stiffness, stiffness, reliefs, proximal
        )

    @cached_property
    def residual(self) -> Vector:
        """The equations' residuals, without the multipliers of simple bounds."""
        program, point = self.program, self.point
        duals = [at.dual * on if term.by_step else at.dual for term, at, _, on in self.parts]
        power, site = forces(program, duals, point.site_dual)
        values = rows_of_terms(program, point.power, point.site)
        return Vector(
            power=program.smoothing * point.power + program.cost + power,
            site=program.curvature * point.site + site,
            site_dual=couple(program, point.power) - point.site,
            duals=tuple(
                value + spread_relief(term, at.relief) - term.offset - cone.value
                for value, (term, at, cone, _) in zip(values, self.parts, strict=True)
            ),
            reliefs=tuple(
                (term.price - gather_relief(term, at.dual)) * (term.relief != Relief.NONE)
                for term, at, _, _ in self.parts
            ),
        )

    @cached_property
    def objective(self) -> Tensor:
        program, point = self.program, self.point
        total = day_sum((program.cost + 0.5 * program.smoothing * point.power) * point.power)
        total = total + 0.5 * day_sum(program.curvature * point.site.square())
        return total + sum(day_sum(term.price * at.relief * on) for term, at, _, on in self.parts)

    @cached_property
    def degree(self) -> Tensor:
        """The number of complementary pairs, each times the weight of its barrier."""
        total = day_sum(self.weights * (self.program.allowed.double() + self.capped))
        for (term, at, cone, on), weight in zip(self.parts, self.emphasis, strict=True):
            pairs = cone.degree + term.bounded * at.relief.shape[-1]
            total = total + day_sum(on) * pairs * weight
        return total.clamp(min=1)

    def gap(self, point: Point) -> Tensor:
        """The sum of the complementary products at `point`."""
        total = day_sum(point.power * point.floor_dual + point.headroom * point.ceiling_dual)
        for (_, _, cone, on), at in zip(self.parts, point.terms, strict=True):
            total = total + day_sum(
                (cone.complementarity(at) + dot(at.relief, at.relief_dual)) * on
            )
        return total

    @cached_property
    def error(self) -> Tensor:
        """The largest of the relative duality gap and the relative residuals."""
        point, residual = self.point, self.residual
        stationarity = (
            residual.power - point.floor_dual + point.ceiling_dual
        ) * self.program.allowed
        dual = [stationarity.abs() / (self.dual_size + self.program.cost.abs())]
        dual.append(residual.site.abs() / (self.dual_size + point.site_dual.abs()))
        primal = [residual.site_dual.abs() / (1 + point.site.abs())]
        # What the residuals could add to the gap: a small one can still weigh much.
        unsettled = day_sum(point.site_dual * residual.site_dual).abs()
        unsettled = unsettled + day_sum(point.power * stationarity).abs()
        for (term, at, cone, on), rows, relief in zip(
            self.parts, residual.duals, residual.reliefs, strict=True
        ):
            if term.diagonal:
                primal.append(rows.abs() / (1 + term.offset.abs() + at.relief))
            else:
                size = 1 + term.offset.abs().amax(-1, keepdim=True) + at.relief[..., :1].abs()
                primal.append(cone.violation(rows) / size * on)
            dual.append((relief - at.relief_dual).abs() / (self.dual_size + term.price) * on)
            weighed = dot(at.dual, rows).abs() + cone.unsettled()
            weighed = weighed + dot(at.relief.abs(), (relief - at.relief_dual).abs())
            unsettled = unsettled + day_sum(weighed * on)
        gap = (self.gap(point) + unsettled / self.attempt.leniency) / self.objective.abs().clamp(
            min=1
        )
        return day_max(gap, day_max(*dual) / self.attempt.leniency, *primal)

    def doubt(self) -> Tensor:
        """The largest ratio of the smaller to the larger in any complementary pair.

        A curved cone that may be inactive counts as 1, since `settle` cannot sharpen it.
        """

        def nearness(a: Tensor, b: Tensor) -> Tensor:
            return (a.minimum(b) / a.maximum(b)).nan_to_num()

        point, count = self.point, len(self.program.vehicle_terms)
        found = [nearness(point.power, point.floor_dual)]
        found.append(nearness(point.headroom, point.ceiling_dual))
        for index, (term, at, _, on) in enumerate(self.parts):
            of_prices = term.cone == Cone.LORENTZ and index >= count and not term.by_step
            if term.cone == Cone.ORTHANT:
                found.append(nearness(at.slack, at.dual) * on)
            elif term.cone != Cone.FREE and not of_prices:
                found.append(on.double())
            if term.bounded:
                found.append(nearness(at.relief, at.relief_dual) * on)
        return day_max(*found)

    def direction(
        self, target: Tensor, predicted: Point | None = None, trust: Tensor | float = 1.0
    ) -> Point:
        """The Newton step to the barrier parameter `target`, corrected by a predicted step."""
        point, residual = self.point, self.residual
        weighed = target * self.weights
        floor, ceiling = weighed * self.program.allowed, weighed * self.capped
        if predicted is not None:
            floor = floor - trust * predicted.power * predicted.floor_dual
            ceiling = ceiling - trust * predicted.headroom * predicted.ceiling_dual
        floor, ceiling = floor / self.floor_slack, ceiling / point.headroom
        rows, reliefs = [], []
        for index, (term, at, cone, on) in enumerate(self.parts):
            guess = None if predicted is None else predicted.terms[index]
            aim = target * self.emphasis[index]
            rows.append((cone.shift(aim, guess, trust) - residual.duals[index]) * on)
            product = aim if guess is None else aim - trust * guess.relief * guess.relief_dual
            reliefs.append(product / at.relief if term.bounded else torch.zeros_like(at.relief))
        pushes = [a - b for a, b in zip(reliefs, residual.reliefs, strict=True)]
        power = floor - ceiling - residual.power
        rhs = Vector(power, -residual.site, -residual.site_dual, tuple(rows), tuple(pushes))
        return self._complete(self.newton.solve(rhs), floor, ceiling, reliefs)

    def _complete(
        self, step: Vector, floor: Tensor, ceiling: Tensor, reliefs: list[Tensor]
    ) -> Point:
        """Recover the variables that were eliminated before the Newton system."""
        point, terms = self.point, []
        values = rows_of_terms(self.program, step.power, step.site)
        for index, (term, at, cone, on) in enumerate(self.parts):
            dual, relief = step.duals[index], step.reliefs[index]
            value = values[index] + spread_relief(term, relief) + self.residual.duals[index]
            slack, margin, temperature = cone.complete(dual, value)
            relief_dual = reliefs[index] - at.relief_dual - self.relief_stiffness[index] * relief
            change = TermPoint(slack, dual, relief, relief_dual, margin, temperature)
            terms.append(map_tensors(lambda x, on=on: torch.where(on, x, 0.0), change))
        return Point(
            power=step.power,
            floor_dual=floor - point.floor_dual * (1 + step.power / self.floor_slack),
            headroom=-step.power * self.capped,
            ceiling_dual=ceiling - point.ceiling_dual * (1 - step.power / point.headroom),
            site=step.site,
            site_dual=step.site_dual,
            terms=tuple(terms),
        )

    def pace(self, step: Point, overreach: float = 1.0) -> Tensor:
        """The reciprocal of the longest step, which may be `overreach` times past simple bounds."""
        point = self.point
        strict: list[Tensor] = []
        simple = [
            pace(self.floor_slack, step.power),
            pace(point.floor_dual + ~self.program.allowed, step.floor_dual),
            pace(point.headroom, step.headroom),
            pace(point.ceiling_dual + ~self.capped, step.ceiling_dual),
        ]
        for (term, at, cone, _), change in zip(self.parts, step.terms, strict=True):
            (strict if term.cone == Cone.LORENTZ else simple).append(cone.pace(change))
            if term.bounded:
                simple += [pace(at.relief, change.relief), pace(at.relief_dual, change.relief_dual)]
        return day_max(day_max(*simple) / overreach, *strict)

    def advanced(self, length: Tensor, step: Point, kept: Tensor) -> Point:
        """The point after a step in which simply bounded variables keep a share `kept` at least."""
        point, terms = self.point, []
        moved = point.moved(length, step)

        def held(new: Tree, old: Tree, names: Sequence[str]) -> Tree:
            floors = {name: getattr(new, name).maximum(kept * getattr(old, name)) for name in names}
            return replace(new, **floors)

        for term, old, new in zip(self.program.terms, point.terms, moved.terms, strict=True):
            names = _POSITIVE.get(term.cone, ()) + ("relief", "relief_dual") * term.bounded
            terms.append(held(new, old, names))
        # Power and headroom stop together, so that their sum stays the charger's limit.
        rise = (length * step.power).maximum((kept - 1) * point.power)
        rise = rise.minimum(((1 - kept) * point.headroom).where(self.capped, torch.inf))
        return replace(
            held(moved, point, ("floor_dual", "ceiling_dual")),
            power=point.power + rise,
            headroom=point.headroom - rise * self.capped,
            terms=tuple(terms),
        )

    def settle(self, sharp: bool) -> Tensor:
        """Prepare for `response`. Returns the stiffness (B, N, T) of the chargers' limits."""
        point, power = self.point, 2 if sharp else 1
        ceiling = (point.ceiling_dual / point.headroom) ** power
        floor = (point.floor_dual / self.floor_slack) ** power
        self.stiffness = self.program.smoothing + floor + ceiling
        for index, (term, _, cone, _) in enumerate(self.parts):
            cone.settle(sharp)
            if term.bounded:
                self.relief_stiffness[index] = settled(self.relief_stiffness[index], sharp)
        return ceiling

    def response(self, power: Tensor, relief: Tensor) -> Vector:
        """How the solution moves as the costs of power and of shortfall fall by these amounts."""
        point = self.point
        duals, reliefs = (at.dual for at in point.terms), (at.relief for at in point.terms)
        shapes = Vector(power, point.site, point.site, tuple(duals), tuple(reliefs))
        zero = map_tensors(torch.zeros_like, shapes)
        rhs = replace(zero, power=power, reliefs=(relief, *zero.reliefs[1:]))
        step = self.newton.solve(rhs)
        for _ in range(REFINEMENTS):
            rest = map_tensors(torch.sub, rhs, self._multiply(step))
            step = map_tensors(torch.add, step, self.newton.solve(rest))
        return step

    def _multiply(self, step: Vector) -> Vector:
        """The Newton matrix, without regularisation, times `step`."""
        program, rows, reliefs = self.program, [], []
        power, site = forces(program, list(step.duals), step.site_dual)
        values = rows_of_terms(program, step.power, step.site)
        for index, (term, _, cone, on) in enumerate(self.parts):
            dual, relief, unit = step.duals[index], step.reliefs[index], axis(term)
            curved = cone.diagonal * dual + cone.beta * dot(cone.g, dual) * cone.g
            curved = curved + cone.alpha * dot(unit, dual) * unit
            rows.append((values[index] + spread_relief(term, relief) + curved) * on)
            reliefs.append((self.relief_stiffness[index] * relief - gather_relief(term, dual)) * on)
        return Vector(
            power=self.stiffness * step.power + power,
            site=program.curvature * step.site + site,
            site_dual=couple(program, step.power) - step.site,
            duals=tuple(rows),
            reliefs=tuple(reliefs),
        )
