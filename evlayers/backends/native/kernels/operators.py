"""The program's linear maps, on one day."""

from evlayers.backends.native.kernels import day as at
from evlayers.backends.native.kernels.compiler import kernel
from evlayers.backends.native.kernels.day import Day
from evlayers.backends.native.kernels.dense import add_rows, add_scaled, dot
from evlayers.backends.native.kernels.lanes import Pointer, after


@kernel
def add_site_rows(day: Day, out: Pointer, sign: float, site: Pointer) -> None:
    """`out += sign·rows·site`, where `out` has one entry for every row of the day."""
    shape, dense = day.shape, day.site_row + day.shape.diagonal_rows
    for first in range(day.site_row + day.first_step, dense, shape.steps):
        for j in range(day.span):
            out[first + j] += sign * day.diagonals[first + j] * site[j]
    for k in range(shape.dense_rows):
        out[dense + k] += sign * dot(after(day.dense, k * day.stride), site, day.sums)


@kernel
def add_site_columns(
    day: Day, out: Pointer, sign: float, duals: Pointer, first: int, last: int
) -> None:
    """`out += sign·rowsᵀ·duals`, over the whole site terms from row `first` to row `last`."""
    dense = day.site_row + day.shape.diagonal_rows
    for row in range(first + day.first_step, min(last, dense), day.shape.steps):
        for j in range(day.span):
            out[j] += sign * day.diagonals[row + j] * duals[row + j]
    first = max(first, dense)
    if first < last:
        rows = after(day.dense, (first - dense) * day.stride)
        add_rows(out, sign, after(duals, first), rows, last - first, day.stride, day.sums)


@kernel
def add_coupling(day: Day, out: Pointer, vector: Pointer) -> None:
    """`out +=` the Newton matrix, without its diagonal and its cones, times `vector`."""
    shape = day.shape
    duals, site_dual = after(vector, day.dual), after(vector, day.site_dual)
    out_duals, out_sums = after(out, day.dual), after(out, day.site_dual)
    for vehicle in range(day.vehicles):
        row = after(day.vehicle_table, vehicle * at.VEHICLE_COLUMNS)
        entry, width, step = row[at.ENTRY], row[at.WIDTH], row[at.STEP] - day.first_step
        rows, first = (
            after(day.vehicle_rows, entry * (shape.height + shape.links)),
            vehicle * shape.height,
        )
        power, force = after(vector, day.power + entry), after(out, day.power + entry)
        add_scaled(after(out_sums, step), 1.0, power, width)
        add_scaled(force, 1.0, after(site_dual, step), width)
        add_rows(force, -1.0, after(duals, first), rows, shape.height, width, width)
        for k in range(shape.height):
            out_duals[first + k] += dot(after(rows, k * width), power, width)
        for k in range(shape.links):
            link = after(rows, (shape.height + k) * width)
            out_sums[day.span + k] += dot(link, power, width)
            add_scaled(force, site_dual[day.span + k], link, width)
    add_scaled(out_sums, -1.0, vector, day.sums)
    add_scaled(out, -1.0, site_dual, day.sums)
    add_site_rows(day, out_duals, 1.0, vector)
    last = day.site_row + shape.diagonal_rows + shape.dense_rows
    add_site_columns(day, out, -1.0, duals, day.site_row, last)
    for row in range(last):
        slot = day.relief + day.slot[row]
        out_duals[row] += day.lever[row] * vector[slot]
        out[slot] -= day.lever[row] * duals[row]
