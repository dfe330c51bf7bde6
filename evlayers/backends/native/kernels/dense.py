"""Small dense linear algebra on row-major memory. Lengths are rounded up to whole vectors."""

import math

from evlayers.backends.native.kernels.compiler import inlined, kernel
from evlayers.backends.native.kernels.lanes import (
    LANES,
    Pointer,
    after,
    from_lane,
    load,
    store,
    total,
    zeros,
)
from evlayers.backends.native.settings import PIVOT_FLOOR, PIVOT_GUARD

BLOCK = 4  # rows that `add_products` keeps in registers


@inlined
def padded(length: int) -> int:
    return (length + LANES - 1) & -LANES


@inlined
def clear(out: Pointer, length: int) -> None:
    for j in range(0, length, LANES):
        store(out, j, 0.0)


@inlined
def dot(a: Pointer, b: Pointer, length: int) -> float:
    sums = zeros()
    for j in range(0, length, LANES):
        sums = sums + load(a, j) * load(b, j)
    return total(sums)


@inlined
def add_scaled(out: Pointer, factor: float, source: Pointer, length: int) -> None:
    for j in range(0, length, LANES):
        store(out, j, load(out, j) + factor * load(source, j))


@inlined
def add_rows(
    out: Pointer, sign: float, weights: Pointer, rows: Pointer, count: int, stride: int, length: int
) -> None:
    """`out += sign·rowsᵀ·weights`."""
    for j in range(0, length, LANES):
        sums = zeros()
        for p in range(count):
            sums = sums + weights[p] * load(rows, p * stride + j)
        store(out, j, load(out, j) + sign * sums)


@inlined
def add_products(
    out: Pointer, out_stride: int, sign: float, a: Pointer, b: Pointer, count: int, stride: int
) -> None:
    """One tile, `BLOCK` rows by one vector, of `out += sign·aᵀb` over `count` rows."""
    first = second = third = fourth = zeros()
    for p in range(count):
        row = p * stride
        shared = load(b, row)
        first = first + a[row] * shared
        second = second + a[row + 1] * shared
        third = third + a[row + 2] * shared
        fourth = fourth + a[row + 3] * shared
    store(out, 0, load(out, 0) + sign * first)
    store(out, out_stride, load(out, out_stride) + sign * second)
    store(out, 2 * out_stride, load(out, 2 * out_stride) + sign * third)
    store(out, 3 * out_stride, load(out, 3 * out_stride) + sign * fourth)


@kernel
def add_gram(
    out: Pointer, out_stride: int, sign: float, rows: Pointer, count: int, stride: int, length: int
) -> None:
    """The upper triangle of `out += sign·rowsᵀ·rows`."""
    for i in range(0, length, BLOCK):
        for j in range(i & -LANES, length, LANES):
            tile = after(out, i * out_stride + j)
            add_products(tile, out_stride, sign, after(rows, i), after(rows, j), count, stride)


@kernel
def eliminate(
    matrix: Pointer, size: Pointer, pivots: int, height: int, width: int, stride: int
) -> None:
    """Cholesky's method `UᵀU` on the first `pivots` rows, carried across `width` columns.

    The upper triangle is read, and replaced by `U` with the reciprocals of its diagonal. Further
    columns become `U⁻ᵀ` times themselves, and further rows the Schur complement. `size` is the
    diagonal before anything was subtracted from it.
    """
    guard = PIVOT_GUARD * math.sqrt(pivots)
    if height == 1:
        scale = _pivot(matrix[0], guard, size, 0, pivots)
        for j in range(0, width, LANES):
            store(matrix, j, scale * load(matrix, j))
        matrix[0] = scale
        return
    for top in range(0, height, BLOCK):
        left, done = top & -LANES, min(top, pivots)
        for j in range(left, width if done > 0 else 0, LANES):
            tile = after(matrix, top * stride + j)
            add_products(tile, stride, -1.0, after(matrix, top), after(matrix, j), done, stride)
        if top < pivots:
            rows, sizes = after(matrix, top * stride + left), after(size, top)
            _eliminate_block(rows, top - left, sizes, guard, pivots - top, width - left, stride)


@inlined
def _pivot(value: float, guard: float, size: Pointer, i: int, pivots: int) -> float:
    """The reciprocal of a pivot's root; zero for a row that has no pivot."""
    return 1 / math.sqrt(max(value, 0.0) + guard * size[i] + PIVOT_FLOOR) if i < pivots else 0.0


@inlined
def _eliminate_block(
    a: Pointer, at: int, size: Pointer, guard: float, pivots: int, width: int, stride: int
) -> None:
    """Four rows whose diagonal starts in column `at`: its factor first, then all in one pass."""
    b, c, d = after(a, stride), after(a, 2 * stride), after(a, 3 * stride)
    of_a = _pivot(a[at], guard, size, 0, pivots)
    ab, ac, ad = of_a * a[at + 1], of_a * a[at + 2], of_a * a[at + 3]
    of_b = _pivot(b[at + 1] - ab * ab, guard, size, 1, pivots)
    bc, bd = of_b * (b[at + 2] - ab * ac), of_b * (b[at + 3] - ab * ad)
    of_c = _pivot(c[at + 2] - ac * ac - bc * bc, guard, size, 2, pivots)
    cd = of_c * (c[at + 3] - ac * ad - bc * bd)
    of_d = _pivot(d[at + 3] - ad * ad - bd * bd - cd * cd, guard, size, 3, pivots)
    scales = (
        of_a,
        of_b if pivots > 1 else 1.0,
        of_c if pivots > 2 else 1.0,
        of_d if pivots > 3 else 1.0,
    )
    for j in range(0, width, LANES):
        first = of_a * load(a, j)
        second = scales[1] * (load(b, j) - ab * first)
        third = scales[2] * (load(c, j) - ac * first - bc * second)
        store(d, j, scales[3] * (load(d, j) - ad * first - bd * second - cd * third))
        store(c, j, third)
        store(b, j, second)
        store(a, j, first)
    for i in range(min(pivots, BLOCK)):
        row = after(a, i * stride)
        store(row, 0, from_lane(load(row, 0), at + i, scales[i]))


@kernel
def add_inverse(out: Pointer, factor: Pointer, work: Pointer, order: int, stride: int) -> None:
    """The upper triangle of `out += (UᵀU)⁻¹`, by way of the lower triangular `U⁻ᵀ` in `work`."""
    for top in range(0, order, BLOCK):
        width = padded(top + BLOCK)
        for i in range(top, top + BLOCK):
            clear(after(work, i * stride), width)
        for j in range(0, top, LANES):
            a, b = after(factor, j * stride + top), after(work, j * stride + j)
            add_products(after(work, top * stride + j), stride, -1.0, a, b, top - j, stride)
        for i in range(top, min(top + BLOCK, order)):
            row = after(work, i * stride)
            row[i] = 1.0
            for p in range(top, i):
                add_scaled(row, -factor[p * stride + i], after(work, p * stride), width)
            for j in range(0, width, LANES):
                store(row, j, factor[i * stride + i] * load(row, j))
    for i in range(0, order, BLOCK):
        for j in range(i & -LANES, order, LANES):
            a, b = after(work, j * stride + i), after(work, j * stride + j)
            add_products(after(out, i * stride + j), stride, 1.0, a, b, order - j, stride)


@kernel
def forward(factor: Pointer, vector: Pointer, order: int, stride: int) -> None:
    """`vector ← U⁻ᵀ·vector`. The padding of both is zero, and stays so."""
    for top in range(0, order, LANES):
        add_rows(after(vector, top), -1.0, vector, after(factor, top), top, stride, LANES)
        end = min(top + LANES, order)
        for i in range(top, end):
            value = vector[i]
            for p in range(top, i):
                value -= factor[p * stride + i] * vector[p]
            vector[i] = value * factor[i * stride + i]


@kernel
def backward(factor: Pointer, vector: Pointer, order: int, stride: int) -> None:
    """`vector ← U⁻¹·vector`."""
    for top in range((order - 1) & -LANES, -1, -LANES):
        end = min(top + LANES, order)
        for i in range(end - 1, top - 1, -1):
            row = after(factor, i * stride)
            value = vector[i] - dot(after(row, end), after(vector, end), order - end)
            for p in range(end - 1, i, -1):
                value -= row[p] * vector[p]
            vector[i] = value * row[i]
