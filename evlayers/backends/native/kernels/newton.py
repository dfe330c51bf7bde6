"""The Newton system of one day; `native.newton` states it."""

import math

from evlayers.backends.native.kernels import day as at
from evlayers.backends.native.kernels.compiler import kernel
from evlayers.backends.native.kernels.day import Day
from evlayers.backends.native.kernels.dense import (
    add_gram,
    add_inverse,
    add_rows,
    add_scaled,
    backward,
    clear,
    dot,
    eliminate,
    forward,
    padded,
)
from evlayers.backends.native.kernels.lanes import LANES, Pointer, after, load, store
from evlayers.backends.native.kernels.operators import add_site_columns, add_site_rows
from evlayers.backends.native.kernels.packing import EACH, LORENTZ, NO_RELIEF


@kernel
def factorise(day: Day, proximal: float) -> None:
    for j in range(day.power, day.dual, LANES):
        store(day.compliance, j, load(day.barrier, j) / (load(day.stiffness, j) + proximal))
    for j in range(day.relief, day.headroom, LANES):
        store(day.compliance, j, 1.0 / (load(day.stiffness, j) + proximal))
    stride, sums = day.stride, day.sums
    clear(day.schur, stride * stride)
    _factor_site(day, proximal)
    add_inverse(day.schur, day.hessian, day.work, sums, stride)
    clear(day.size, stride)
    for i in range(sums):
        day.size[i] = day.schur[i * stride + i]
    for vehicle in range(day.vehicles):
        _eliminate_vehicle(day, vehicle)
    eliminate(day.schur, day.size, sums, sums, sums, stride)


@kernel
def _eliminate_vehicle(day: Day, vehicle: int) -> None:
    """Factor the block `[AΘAᵀ + H, AΘ]`, with the links as further rows of `A`."""
    shape, row = day.shape, after(day.vehicle_table, vehicle * at.VEHICLE_COLUMNS)
    entry, width, step = row[at.ENTRY], row[at.WIDTH], row[at.STEP] - day.first_step
    height = shape.height + shape.links
    left = padded(height)
    block, stride = after(day.blocks, row[at.BLOCK_AT]), left + width
    rows, compliance = (
        after(day.vehicle_rows, entry * height),
        after(day.compliance, day.power + entry),
    )
    for i in range(height):
        own = after(block, i * stride)
        clear(own, left)
        for j in range(0, width, LANES):
            store(own, left + j, load(rows, i * width + j) * load(compliance, j))
        for k in range(i, height):
            own[k] = dot(after(own, left), after(rows, k * width), width)

    size, base = after(day.size, day.stride), vehicle * shape.height
    for cone in range(vehicle * shape.vehicle_terms, (vehicle + 1) * shape.vehicle_terms):
        term = after(day.cone_table, cone * at.TERM_COLUMNS)
        first, last = term[at.FIRST], term[at.FIRST] + term[at.SIZE]
        alpha, beta = day.alpha[first], day.beta[first]
        shared = 0.0 if term[at.RELIEF] == EACH else day.compliance[day.relief + first]
        for i in range(first, last):
            own = after(block, (i - base) * stride - base)
            own[i] += day.stiffness[day.dual + i]
            if term[at.RELIEF] == EACH:
                own[i] += day.compliance[day.relief + i]
            normal, along = beta * day.g[i], alpha * day.axis[i] + shared * day.lever[i]
            for k in range(i, last):
                own[k] += normal * day.g[k] + along * day.axis[k]
            size[i - base] = own[i] - alpha * day.axis[i]
    for k in range(shape.height, height):
        day.size[day.span + k - shape.height] += block[k * stride + k]
    eliminate(block, size, shape.height, height, stride, stride)

    corner = after(day.schur, step * day.stride + step)
    length = min(width, day.span - step)
    add_gram(corner, day.stride, -1.0, after(block, left), shape.height, stride, length)
    for j in range(length):
        corner[j * day.stride + j] += compliance[j]
        day.size[step + j] += compliance[j]
    for k in range(shape.height, height):
        column = day.span + k - shape.height
        for j in range(length):
            day.schur[(step + j) * day.stride + column] += block[k * stride + left + j]
        for j in range(height - k):
            day.schur[column * day.stride + column + j] += block[k * stride + k + j]


@kernel
def _factor_site(day: Day, proximal: float) -> None:
    stride, sums, hessian, size = day.stride, day.sums, day.hessian, day.size
    weight, dense = after(day.compliance, day.dual), day.site_row + day.shape.diagonal_rows
    site_cones = range(day.vehicles * day.shape.vehicle_terms, day.cones)
    clear(hessian, stride * stride)
    for i in range(sums):
        hessian[i * stride + i] = day.curvature[i] + proximal
    for cone in site_cones:
        term = after(day.cone_table, cone * at.TERM_COLUMNS)
        first, count = term[at.FIRST], term[at.SIZE]
        for i in range(first, first + count):
            own = 1 / day.stiffness[day.relief + i] if term[at.RELIEF] == EACH else 0.0
            weight[i] = 1 / (day.stiffness[day.dual + i] + own)
        if first < dense:
            for j in range(day.span):
                i = first + day.first_step + j
                hessian[j * stride + j] += weight[i] * day.diagonals[i] * day.diagonals[i]
        elif term[at.KIND] == LORENTZ:
            add_scaled(hessian, weight[first], day.gram, sums * stride)
        else:
            clear(day.work, count * stride)
            for k in range(count):
                source = after(day.dense, (first - dense + k) * stride)
                add_scaled(after(day.work, k * stride), math.sqrt(weight[first + k]), source, sums)
            add_gram(hessian, stride, 1.0, day.work, count, stride, sums)
    for i in range(sums):
        size[i] = hessian[i * stride + i]

    # Eliminating a shared relief, and the cone's own rank-one part, takes two dyads away.
    dyads = 0
    for cone in site_cones:
        term = after(day.cone_table, cone * at.TERM_COLUMNS)
        if term[at.RELIEF] == NO_RELIEF or term[at.RELIEF] == EACH:
            continue
        first, last = term[at.FIRST], term[at.FIRST] + term[at.SIZE]
        along, tilt, across = day.stiffness[day.relief + first], 0.0, 0.0
        for i in range(first, last):
            along += weight[i] * day.axis[i]
            tilt += weight[i] * day.axis[i] * day.g[i]
        for i in range(first, last):
            day.normal[i] = day.g[i] - tilt / along * day.axis[i]
            across += weight[i] * day.normal[i] * day.normal[i]
        day.axis_gain[first], day.tilt[first] = 1 / along, tilt / along
        day.normal_gain[first] = day.beta[first] / (1 + day.beta[first] * across)
        for part in range(2):
            vector, gain = (day.axis, day.axis_gain) if part == 0 else (day.normal, day.normal_gain)
            for i in range(first, last):
                day.row_work[i] = weight[i] * vector[i]
            pulled = after(day.work, dyads * stride)
            clear(pulled, stride)
            add_site_columns(day, pulled, math.sqrt(gain[first]), day.row_work, first, last)
            dyads += 1
    add_gram(hessian, stride, -1.0, day.work, dyads, stride, sums)
    eliminate(hessian, size, sums, sums, sums, stride)


@kernel
def solve(day: Day, out: Pointer, rhs: Pointer) -> None:
    """The Newton system, with the last factorisation."""
    stride, sums = day.stride, day.sums
    site_dual, left_over = after(out, day.site_dual), day.row_work
    last = day.site_row + day.shape.diagonal_rows + day.shape.dense_rows
    push = day.size
    clear(out, day.power)
    clear(push, stride)
    add_scaled(push, 1.0, rhs, sums)
    for i in range(day.site_row, last):
        left_over[i] = rhs[day.dual + i]
    _solve_site_terms(day, out, rhs, left_over)
    add_site_columns(day, push, 1.0, after(out, day.dual), day.site_row, last)

    add_scaled(out, 1.0, push, sums)
    _substitute(day.hessian, out, sums, stride)
    for j in range(0, stride, LANES):
        store(site_dual, j, 0.0 - load(rhs, day.site_dual + j) - load(out, j))
    for final in range(2):
        _solve_vehicles(day, out, rhs, final == 1)
        if final == 0:
            _substitute(day.schur, site_dual, sums, stride)

    for j in range(0, stride, LANES):
        store(out, j, load(push, j) + load(site_dual, j))
    _substitute(day.hessian, out, sums, stride)
    add_site_rows(day, left_over, -1.0, out)
    _solve_site_terms(day, out, rhs, left_over)


@kernel
def _substitute(factor: Pointer, vector: Pointer, order: int, stride: int) -> None:
    forward(factor, vector, order, stride)
    backward(factor, vector, order, stride)


@kernel
def _solve_vehicles(day: Day, out: Pointer, rhs: Pointer, final: bool) -> None:
    """Add the fleet's response to the site's sums, or finish it once the site's duals are known."""
    shape, rest, site_dual = day.shape, day.work, after(out, day.site_dual)
    height = shape.height + shape.links
    left = padded(height)
    clear(rest, left)
    for vehicle in range(day.vehicles):
        row = after(day.vehicle_table, vehicle * at.VEHICLE_COLUMNS)
        entry, width, step = row[at.ENTRY], row[at.WIDTH], row[at.STEP] - day.first_step
        block, stride = after(day.blocks, row[at.BLOCK_AT]), left + width
        links = after(day.vehicle_rows, entry * height + shape.height * width)
        power, compliance = after(out, day.power + entry), after(day.compliance, day.power + entry)
        first, reduced = vehicle * shape.height, after(block, left)
        target = after(out, day.dual + first)

        for j in range(0, width, LANES):
            store(power, j, load(rhs, day.power + entry + j))
        if final:
            add_scaled(power, -1.0, after(site_dual, step), width)
            for k in range(shape.links):
                add_scaled(power, -site_dual[day.span + k], after(links, k * width), width)
        else:
            for k in range(shape.height):
                slot = day.relief + day.slot[first + k]
                relief = day.lever[first + k] * day.compliance[slot] * rhs[slot]
                rest[k] = rhs[day.dual + first + k] - relief
            forward(block, rest, shape.height, stride)
            for k in range(shape.height):
                target[k] = rest[k]
        for k in range(shape.height):
            rest[k] = target[k] - dot(after(reduced, k * stride), power, width)
        for j in range(0, width, LANES):
            store(power, j, load(power, j) * load(compliance, j))
        add_rows(power, 1.0, rest, reduced, shape.height, stride, width)

        if final:
            for k in range(shape.height, height):
                rest[k] = 0.0
            backward(block, rest, shape.height, stride)
            for k in range(shape.height):
                target[k] = rest[k]
                out[day.relief + first + k] = rhs[day.relief + first + k]
            for k in range(first, first + shape.height):
                out[day.relief + day.slot[k]] += day.lever[k] * out[day.dual + k]
            for k in range(day.relief + first, day.relief + first + shape.height):
                out[k] *= day.compliance[k]
        else:
            add_scaled(after(site_dual, step), 1.0, power, width)
            for k in range(shape.links):
                site_dual[day.span + k] += dot(after(links, k * width), power, width)


@kernel
def _solve_site_terms(day: Day, out: Pointer, rhs: Pointer, rows: Pointer) -> None:
    """Their changes of multiplier and relief, given what the site's sums leave to the rows."""
    weight, duals, reliefs = (
        after(day.compliance, day.dual),
        after(out, day.dual),
        after(out, day.relief),
    )
    for cone in range(day.vehicles * day.shape.vehicle_terms, day.cones):
        term = after(day.cone_table, cone * at.TERM_COLUMNS)
        first, last = term[at.FIRST], term[at.FIRST] + term[at.SIZE]
        if term[at.RELIEF] == EACH:
            for i in range(first, last):
                push, stiffness = rhs[day.relief + i], day.stiffness[day.relief + i]
                own = 1 / day.stiffness[day.dual + i]
                duals[i] = weight[i] * (rows[i] - push / stiffness)
                reliefs[i] = (push + rows[i] * own) / (stiffness + own)
            continue
        along = across = 0.0
        if term[at.RELIEF] != NO_RELIEF:
            for i in range(first, last):
                along += weight[i] * day.axis[i] * rows[i]
                across += weight[i] * day.normal[i] * rows[i]
            push, tilt = rhs[day.relief + first], day.tilt[first]
            along = day.axis_gain[first] * (along + push)
            across = day.normal_gain[first] * (across - tilt * push)
            reliefs[first] = along - tilt * across + day.alpha[first] * push
        for i in range(first, last):
            duals[i] = weight[i] * (rows[i] - along * day.axis[i] - across * day.normal[i])
