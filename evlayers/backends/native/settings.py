"""Constants that the PyTorch path and the compiled kernels share."""

MAX_ITERATIONS = 100

# How far a step may go towards the boundary of the cones.
STEP_FRACTION = 0.995

# A proximal term on the primal variables, relative to the multipliers. It bounds the Newton
# system's condition number without moving the solution.
PROXIMAL = 1e-9

# Each pivot gets this share of what it was before any subtraction, which covers the subtraction's
# rounding error: the factorisations then stay positive definite at any scale.
PIVOT_GUARD = 1e-15
PIVOT_FLOOR = 1e-30

# Variables this large in scaled units mean an infeasible or unbounded day.
DIVERGED = 1e13

# The KL ball has no interior at γ = 0. This floor moves a worst case by 1.4e-7 standard deviations.
MIN_GAMMA = 1e-14
MIN_WEIGHT = 1e-30

# Rounds of iterative refinement that take the regularisation out of the gradients.
REFINEMENTS = 2

# Steps never aim at a gap below this share of the tolerance. A smaller one only spoils the Newton
# system, when what is left to do is to remove residuals.
GAP_FLOOR = 0.2
