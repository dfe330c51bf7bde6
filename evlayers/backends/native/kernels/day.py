"""One day in the kernels' memory, which holds only the steps of each stay.

The iterate is two arrays of complementary pairs, in sections:

    primal    site | site_dual | power      | dual  | relief      | headroom     | temperature
    partner   0    | 0         | floor_dual | slack | relief_dual | ceiling_dual | margin

The first five sections are the unknowns of the Newton system, so a residual or a direction has
the same layout. What a cone has once is kept at the index of its first row.
"""

from typing import NamedTuple

from evlayers.backends.native.kernels.lanes import Pointer

# Columns of the table of terms, and of each day's tables of cones and vehicles.
KIND, RELIEF, FIRST, SIZE, TERM_COLUMNS = range(5)
OWNER, STEP, ENTRY, WIDTH, BLOCK_AT, VEHICLE_COLUMNS = range(6)

# Fields of the table that carries the terms' rows in and out.
(OFFSET, PRICE, LOG_WEIGHT, GAMMA, DUAL, SLACK, RELIEF_VALUE, RELIEF_DUAL, TEMPERATURE, MARGIN) = (
    range(10)
)
ROW_FIELDS = 10


class Shape(NamedTuple):
    """What all days of a batch share."""

    fleet: int  # N
    steps: int  # T
    first_height: int  # rows of the first vehicle term
    height: int  # rows of all vehicle terms
    links: int
    vehicle_terms: int
    terms: int
    diagonal_rows: int  # of the site's terms, which come before the dense ones
    dense_rows: int


class Batch(NamedTuple):
    """The program and its point as contiguous arrays, with days first."""

    terms: Pointer
    allowed: Pointer
    cost: Pointer
    smoothing: Pointer
    upper: Pointer
    curvature: Pointer
    first_rows: Pointer
    second_rows: Pointer
    links: Pointer
    diagonals: Pointer
    dense: Pointer
    table: Pointer  # (B, ROW_FIELDS, N·height + site rows)
    power: Pointer
    floor_dual: Pointer
    headroom: Pointer
    ceiling_dual: Pointer
    site: Pointer
    site_dual: Pointer


class Day(NamedTuple):
    shape: Shape
    vehicles: int  # those that can draw power
    cones: int
    first_step: int  # the site's sums cover only the steps in which some vehicle can draw
    span: int
    sums: int  # span + links
    stride: int  # of the site's vectors and matrices
    entries: int  # padded steps of all stays
    rows: int
    site_row: int  # the first row of the site's terms

    # Where each section starts.
    site_dual: int
    power: int
    dual: int
    relief: int
    headroom: int
    temperature: int
    length: int

    vehicle_table: Pointer
    cone_table: Pointer
    slot: Pointer  # for each row, the row that keeps its relief

    # The program.
    constant: Pointer  # by section: the residuals at zero
    barrier: Pointer  # by section: 1 for pairs that must stay positive
    smoothing: Pointer  # by section, for the stays
    curvature: Pointer
    vehicle_rows: Pointer  # each vehicle's rows, then its links
    diagonals: Pointer
    dense: Pointer
    gram: Pointer  # denseᵀdense of the second-order cone, whose weights are all equal
    axis: Pointer
    lever: Pointer  # the axis where there is a relief, else zero
    weights: Pointer
    gamma: Pointer
    emphasis: Pointer  # by row: the weight of its barrier

    # The iterate, and what is derived from it.
    primal: Pointer
    partner: Pointer
    d_primal: Pointer
    d_partner: Pointer
    over_primal: Pointer  # barrier / primal
    over_partner: Pointer
    aim: Pointer  # the products that a step aims at, over primal
    residual: Pointer
    rhs: Pointer
    spare: Pointer
    stiffness: Pointer  # by section: the Newton matrix's diagonal
    compliance: Pointer

    # Each cone's H = diag(stiffness) + β·ggᵀ + α·eeᵀ.
    g: Pointer
    alpha: Pointer
    beta: Pointer
    excess: Pointer
    normal: Pointer
    axis_gain: Pointer
    normal_gain: Pointer
    tilt: Pointer

    # The factorisation.
    blocks: Pointer
    hessian: Pointer
    schur: Pointer
    work: Pointer  # a matrix, or a few vectors, for one routine at a time
    size: Pointer
    row_work: Pointer
