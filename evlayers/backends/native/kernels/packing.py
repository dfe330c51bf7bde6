"""Between the batch's padded arrays and one day's compact memory."""

import math

from evlayers.backends.native.kernels import day as at
from evlayers.backends.native.kernels.compiler import kernel
from evlayers.backends.native.kernels.day import Batch, Day, Shape
from evlayers.backends.native.kernels.dense import BLOCK, add_gram, clear, dot, padded
from evlayers.backends.native.kernels.lanes import LANES, Pointer, after
from evlayers.backends.native.program import Cone, Relief
from evlayers.backends.native.settings import SMALL_FLEET

FREE, ENTROPY, LORENTZ = int(Cone.FREE), int(Cone.ENTROPY), int(Cone.LORENTZ)
NO_RELIEF, SHARED, EACH = int(Relief.NONE), int(Relief.SHARED), int(Relief.EACH)


def memory_needed(shape: Shape) -> tuple[int, int]:
    """Enough floats and integers for `lay_out` on any day of this shape."""
    width, height = shape.steps + LANES, shape.height + shape.links
    stride = shape.steps + shape.links + 2 * LANES
    rows = shape.fleet * shape.height + shape.diagonal_rows + shape.dense_rows + LANES
    length = 2 * stride + 2 * shape.fleet * width + 3 * rows
    vehicles = shape.fleet * (height * width + (height + BLOCK) * (height + LANES + width))
    matrices = (4 * stride + 2 * shape.dense_rows + 4) * stride
    floats = 15 * length + 16 * rows + vehicles + matrices + 4 * (height + LANES)
    cones = shape.fleet * shape.vehicle_terms + shape.terms
    return floats, shape.fleet * at.VEHICLE_COLUMNS + cones * at.TERM_COLUMNS + rows


@kernel
def lay_out(shape: Shape, allowed: Pointer, memory: Pointer, integers: Pointer) -> Day:
    """Find each stay's window, and share out zeroed memory."""
    vehicles = entries = blocks = last_step = 0
    first_step, height = shape.steps, shape.height + shape.links
    for owner in range(shape.fleet):
        first, last = 0, shape.steps
        while first < last and not allowed[owner * shape.steps + first]:
            first += 1
        while first < last and not allowed[owner * shape.steps + last - 1]:
            last -= 1
        if first < last:
            row, width = after(integers, vehicles * at.VEHICLE_COLUMNS), padded(last - first)
            row[at.OWNER], row[at.STEP], row[at.WIDTH] = owner, first, width
            row[at.ENTRY], row[at.BLOCK_AT] = entries, blocks
            vehicles, entries = vehicles + 1, entries + width
            # `eliminate` touches whole tiles, once there is more than one row.
            tall = 1 if height == 1 else (height + BLOCK - 1) & -BLOCK
            blocks += tall * (padded(height) + width)
            first_step, last_step = min(first_step, first), max(last_step, last)
    span = max(last_step - first_step, 0)
    stride = padded(span + shape.links) + LANES
    site_row = vehicles * shape.height
    rows = padded(site_row + shape.diagonal_rows + shape.dense_rows)
    cones = vehicles * shape.vehicle_terms + shape.terms - shape.vehicle_terms
    dual = 2 * stride + entries
    headroom = dual + 2 * rows
    length, square = headroom + entries + rows, stride * stride

    by_row = after(memory, 15 * length)
    matrices = after(by_row, 16 * rows)
    dense = after(matrices, (4 * stride + shape.dense_rows + 2) * stride + 4 * padded(height))
    vehicle_rows = after(dense, (shape.dense_rows + 1) * stride)
    used = 15 * length + 16 * rows + 4 * square + (2 * shape.dense_rows + 3) * stride
    clear(memory, used + 4 * padded(height) + entries * height + blocks)
    cone_table = after(integers, vehicles * at.VEHICLE_COLUMNS)
    return Day(
        shape, vehicles, cones, first_step, span, span + shape.links, stride, entries, rows,
        site_row,
        stride, 2 * stride, dual, dual + rows, headroom, headroom + entries, length,
        integers, cone_table, after(cone_table, cones * at.TERM_COLUMNS),
        constant=memory,
        barrier=after(memory, length),
        smoothing=after(memory, 14 * length),
        curvature=after(dense, shape.dense_rows * stride),
        vehicle_rows=vehicle_rows,
        diagonals=by_row,
        dense=dense,
        gram=matrices,
        axis=after(by_row, rows),
        lever=after(by_row, 2 * rows),
        weights=after(by_row, 3 * rows),
        gamma=after(by_row, 4 * rows),
        emphasis=after(by_row, 15 * rows),
        primal=after(memory, 2 * length),
        partner=after(memory, 3 * length),
        d_primal=after(memory, 4 * length),
        d_partner=after(memory, 5 * length),
        over_primal=after(memory, 6 * length),
        over_partner=after(memory, 7 * length),
        aim=after(memory, 8 * length),
        residual=after(memory, 9 * length),
        rhs=after(memory, 10 * length),
        spare=after(memory, 11 * length),
        stiffness=after(memory, 12 * length),
        compliance=after(memory, 13 * length),
        g=after(by_row, 5 * rows),
        alpha=after(by_row, 6 * rows),
        beta=after(by_row, 7 * rows),
        excess=after(by_row, 8 * rows),
        normal=after(by_row, 9 * rows),
        axis_gain=after(by_row, 10 * rows),
        normal_gain=after(by_row, 11 * rows),
        tilt=after(by_row, 12 * rows),
        blocks=after(vehicle_rows, entries * height),
        hessian=after(matrices, square),
        schur=after(matrices, 2 * square),
        size=after(matrices, 3 * square),
        work=after(matrices, 3 * square + stride + padded(height)),
        row_work=after(by_row, 13 * rows),
    )  # fmt: skip


@kernel
def transfer(packed: Pointer, outside: Pointer, length: int, outward: bool) -> None:
    source, target = (packed, outside) if outward else (outside, packed)
    for j in range(length):
        target[j] = source[j]


@kernel
def transfer_stays(day: Day, packed: Pointer, outside: Pointer, outward: bool) -> None:
    """Between a section of stays and one day's (N, T) array."""
    for vehicle in range(day.vehicles):
        row, steps = after(day.vehicle_table, vehicle * at.VEHICLE_COLUMNS), day.shape.steps
        window = after(outside, row[at.OWNER] * steps + row[at.STEP])
        transfer(
            after(packed, row[at.ENTRY]), window, min(row[at.WIDTH], steps - row[at.STEP]), outward
        )


@kernel
def transfer_sums(day: Day, packed: Pointer, outside: Pointer, outward: bool) -> None:
    """Between the site's sums and a (T + L) array."""
    transfer(packed, after(outside, day.first_step), day.span, outward)
    transfer(after(packed, day.span), after(outside, day.shape.steps), day.shape.links, outward)


@kernel
def transfer_rows(day: Day, packed: Pointer, table: Pointer, field: int, outward: bool) -> None:
    """Between a section of rows and a field of one day's table."""
    shape = day.shape
    site_rows = shape.diagonal_rows + shape.dense_rows
    outside = after(table, field * (shape.fleet * shape.height + site_rows))
    for vehicle in range(day.vehicles):
        owner = day.vehicle_table[vehicle * at.VEHICLE_COLUMNS + at.OWNER]
        own = after(packed, vehicle * shape.height)
        transfer(own, after(outside, owner * shape.height), shape.height, outward)
    site = after(outside, shape.fleet * shape.height)
    transfer(after(packed, day.site_row), site, site_rows, outward)


@kernel
def transfer_vector(day: Day, vector: Pointer, batch: Batch, outward: bool) -> None:
    """Between the unknowns of the Newton system and their places in one day of a batch."""
    transfer_sums(day, vector, batch.site, outward)
    transfer_sums(day, after(vector, day.site_dual), batch.site_dual, outward)
    transfer_stays(day, after(vector, day.power), batch.power, outward)
    transfer_rows(day, after(vector, day.dual), batch.table, at.DUAL, outward)
    transfer_rows(day, after(vector, day.relief), batch.table, at.RELIEF_VALUE, outward)


@kernel
def transfer_point(day: Day, batch: Batch, outward: bool) -> None:
    primal, partner, table = day.primal, day.partner, batch.table
    transfer_vector(day, primal, batch, outward)
    transfer_stays(day, after(partner, day.power), batch.floor_dual, outward)
    transfer_stays(day, after(primal, day.headroom), batch.headroom, outward)
    transfer_stays(day, after(partner, day.headroom), batch.ceiling_dual, outward)
    transfer_rows(day, after(partner, day.dual), table, at.SLACK, outward)
    transfer_rows(day, after(partner, day.relief), table, at.RELIEF_DUAL, outward)
    transfer_rows(day, after(primal, day.temperature), table, at.TEMPERATURE, outward)
    transfer_rows(day, after(partner, day.temperature), table, at.MARGIN, outward)


@kernel
def pack_program(day: Day, batch: Batch, outward: bool) -> None:
    shape, table = day.shape, batch.table
    transfer_stays(day, after(day.constant, day.power), batch.cost, outward)
    transfer_stays(day, after(day.smoothing, day.power), batch.smoothing, outward)
    transfer_sums(day, day.curvature, batch.curvature, outward)
    transfer_rows(day, after(day.constant, day.dual), table, at.OFFSET, outward)
    transfer_rows(day, after(day.constant, day.relief), table, at.PRICE, outward)
    transfer_rows(day, day.weights, table, at.LOG_WEIGHT, outward)
    transfer_rows(day, day.gamma, table, at.GAMMA, outward)
    transfer(after(day.diagonals, day.site_row), batch.diagonals, shape.diagonal_rows, outward)
    for row in range(shape.dense_rows):
        source = after(batch.dense, row * (shape.steps + shape.links))
        transfer_sums(day, after(day.dense, row * day.stride), source, outward)
    for vehicle in range(day.vehicles):
        _pack_vehicle(day, batch, vehicle, outward)
    _list_cones(day, batch.terms)


@kernel
def _pack_vehicle(day: Day, batch: Batch, vehicle: int, outward: bool) -> None:
    shape, row = day.shape, after(day.vehicle_table, vehicle * at.VEHICLE_COLUMNS)
    owner, step, entry, width = row[at.OWNER], row[at.STEP], row[at.ENTRY], row[at.WIDTH]
    length, height = min(width, shape.steps - step), shape.height + shape.links
    for j in range(length):
        if batch.allowed[owner * shape.steps + step + j]:
            day.barrier[day.power + entry + j] = 1.0
            day.barrier[day.headroom + entry + j] = batch.upper[owner] < math.inf
    for k in range(height):
        source, count, index = batch.first_rows, shape.first_height, k
        if k >= shape.height:
            source, count, index = batch.links, shape.links, k - shape.height
        elif k >= shape.first_height:
            source, count, index = batch.second_rows, shape.height - count, k - count
        window = after(source, (owner * count + index) * shape.steps + step)
        transfer(after(day.vehicle_rows, entry * height + k * width), window, length, outward)


@kernel
def _list_cones(day: Day, terms: Pointer) -> None:
    shape, first = day.shape, 0
    of_vehicles = day.vehicles * shape.vehicle_terms
    allowed = after(day.barrier, day.power)
    crowd = dot(allowed, allowed, day.entries) / (SMALL_FLEET * shape.steps)
    for row in range(day.rows):
        day.slot[row] = row
        day.emphasis[row] = 1.0 if row < day.site_row else max(crowd, 1.0)
    for cone in range(day.cones):
        index = cone - of_vehicles + shape.vehicle_terms
        if cone < of_vehicles:
            index = cone % shape.vehicle_terms
        term, own = (
            after(terms, index * at.TERM_COLUMNS),
            after(day.cone_table, cone * at.TERM_COLUMNS),
        )
        kind, relief, size = term[at.KIND], term[at.RELIEF], term[at.SIZE]
        own[at.KIND], own[at.RELIEF], own[at.FIRST], own[at.SIZE] = kind, relief, first, size
        for row in range(first, first + size):
            day.axis[row] = kind != LORENTZ or row == first
            day.lever[row] = day.axis[row] * (relief != NO_RELIEF)
            day.slot[row] = row if relief == EACH else first
            day.barrier[day.dual + row] = kind != FREE and kind != LORENTZ
            day.barrier[day.relief + row] = relief == EACH or (relief == SHARED and row == first)
            day.constant[day.dual + row] *= -1
            if kind == ENTROPY:
                day.weights[row] = math.exp(day.weights[row])
        day.barrier[day.temperature + first] = kind == ENTROPY
        if kind == LORENTZ and cone >= of_vehicles:
            rows = after(day.dense, (first - day.site_row - shape.diagonal_rows) * day.stride)
            add_gram(day.gram, day.stride, 1.0, rows, size, day.stride, day.sums)
        first += size
