"""Constants that the PyTorch path and the compiled kernels share."""

from typing import NamedTuple


class Attempt(NamedTuple):
    """How boldly a day is solved."""

    # The size of the complementary products at the start.
    barrier: float
    # A step may be this many times as long as the simple bounds allow. The few variables that it
    # would take across theirs stop short instead, and the next step removes the residuals left.
    overreach: float
    # The largest share of its value that such a variable keeps.
    most_kept: float
    # How far a full step goes towards the boundary of the cones.
    step_fraction: float
    # Near the optimum it goes further, and leaves `CLOSING` times the error, but this at least.
    closest: float
    # Steps never aim at a gap below this share of the error. A gap that runs ahead of the residuals
    # spoils the Newton system that has yet to remove them.
    lead: float
    # A proximal term on the primal variables. It bounds the Newton system's condition number
    # without moving the solution.
    proximal: float
    # Iterations in which the error must halve.
    patience: int
    # Where the optimum is not unique, rounding can keep the multipliers' residuals from falling
    # below about 1e-7. They may be this many times the tolerance; the gap and constraints never.
    leniency: float


# A day that fails is solved again from the start, with plain and then shorter steps. More
# regularisation suits days with no interior, such as a site limit that is just enough; less suits
# wide ranges of cost.
ATTEMPTS = (
    Attempt(0.3, 10.0, 0.15, 0.995, 1e-5, 1e-3, 1e-9, 20, 1.0),
    Attempt(1.5, 1.0, 0.0, 0.995, 1e-5, 1e-3, 1e-9, 20, 1.0),
    Attempt(1.5, 1.0, 0.0, 0.9, 0.1, 1e-2, 1e-7, 20, 30.0),
    Attempt(1.5, 1.0, 0.0, 0.9, 0.1, 1e-2, 1e-10, 50, 30.0),
    Attempt(1.5, 1.0, 0.0, 0.9, 0.1, 1e-2, 1e-13, 50, 30.0),
    Attempt(1.5, 1.0, 0.0, 0.9, 0.1, 1e-2, 1e-15, 50, 30.0),
)

# The site's terms balance the whole fleet's, so their barrier is weighed up once the mean step has
# more than this many vehicles.
SMALL_FLEET = 4.0

# A step aims at the gap times this power of the share of it that the predicted step would leave,
# beyond its floor.
CENTRING_POWER = 5
CLOSING = 1e3
KEPT_PER_CENTRING = 2.0  # so that the last steps, which barely centre, can approach the bounds

MAX_ITERATIONS = 100
DIVERGED = 1e13  # variables this large, in scaled units, mean an infeasible or unbounded day

# A blocked step stops this much further from the boundary, to keep the next one long.
BLOCKED_MARGIN = 0.1

# The second-order correction comes from a full predicted step. It is faded out when less than
# this share of that step can be taken, since it then does more harm than good.
TRUSTED_REACH = 1 / 3

# Steps never aim at a gap below this share of the tolerance.
GAP_FLOOR = 0.01
LEAST_PROGRESS = 0.03  # the error never holds the gap above this share of what it is

# Off the central path a small gap pins the plan under a norm only to the gap's square root. So the
# misalignment of a second-order cone's pair counts towards the gap, with this weight.
SKEW_WEIGHT = 0.03

# Weights whose divergence a step has taken beyond this many times γ are drawn back into the ball.
OVERSHOOT = 1.5
DRAWN_BACK_TO = 0.9

# Each pivot gets this share of what it was before any subtraction, which covers the subtraction's
# rounding error: the factorisations then stay positive definite at any scale.
PIVOT_GUARD = 1e-15
PIVOT_FLOOR = 1e-30

# The KL ball has no interior at γ = 0; the floor moves a worst case by 1.4e-7 standard deviations.
# Beyond the ceiling, which exceeds −log(MIN_WEIGHT), the ball holds every distribution.
MIN_GAMMA, MAX_GAMMA = 1e-14, 100.0
MIN_WEIGHT = 1e-30
# A scenario with a smaller logarithm of its weight has none, and the adversary may not pick it.
NO_WEIGHT = -69.0

# A free shortfall could be any size. This price, in scaled units, keeps it to what is lacking.
LEAST_PRICE = 1e-7

# A vehicle's worst-case cost is a free variable. Its block holds it as one that is this many times
# as compliant as its rows, at most: more would drown the differences between tied rows in rounding.
FREE_COST = 1e3

# An answer that is checked from outside may be off by this many times the tolerance, or by the
# floor: the check sums the errors in other ways, and rounds in other places.
CHECK_MARGIN, CHECK_FLOOR = 50.0, 1e-8

# At a gap of 1e-8 a slack of 1e-3 still bends a gradient by a percent. So at this tolerance and
# below, the backward pass takes up to so many plain steps towards that gap. A step that leaves the
# error so many times what it was at first is undone.
SHARP_TOLERANCE = 1e-8
POLISH_STEPS, POLISHED_GAP, POLISH_SLIP = 8, 1e-13, 1e3
# It stops sooner if, in every complementary pair, one is below this share of the other.
DECIDED = 3e-4

# For gradients no row is stiffer than this, or softer than its reciprocal, or rounding takes over.
STIFFEST = 1e8

# Rounds of iterative refinement that take the regularisation out of the gradients.
REFINEMENTS = 1
