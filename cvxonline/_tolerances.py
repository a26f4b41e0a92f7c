"""The tolerances that several files share. One that a single file uses is at the top of that file.

Each is a share of a size, and so does not depend on units, unless its line says "Absolute".
"""

from cvxonline._arrays import EPSILON

# --- Values and models ---

# An entry may miss a sign, a bound, symmetry or an integer by this share of the value's size.
INPUT_ROUNDING = 1e-10
# Absolute. An entry may always miss a sign or a bound by this, as a lone 0.3 - 0.1 - 0.2 does.
INPUT_ROUNDING_FLOOR = 4 * EPSILON
# Absolute. A constraint with no variable, and no size of its own, may be off by this, as in CVXPY.
CONSTANT_CONSTRAINT = 1e-8
# An eigenvalue below this share of the largest, times the matrix's order, may be zero.
EIGENVALUE_ROUNDING = 8 * EPSILON
# Each product that a Hessian's entry adds up may round it by this share.
SUMMAND_ROUNDING = EPSILON / 2

# --- Sets and kernels ---

# Bounds that cross by less than this share of their size do not make a set empty.
BOUND_CROSSING = 1e-12
# A budget is met when it is missed by at most this share of the sum of its terms' sizes.
BUDGET_RESIDUAL = 1e-13
# The distance to the exact prox at which a kernel stops by default, as a share of |y|.
KERNEL_DEFAULT_ACCURACY = 1e-6

# --- Solvers, on a scaled program whose correction and multipliers are of order one ---

# A converged answer's duality gap is this share of what the objective changes by over its length.
CONVERGED_GAP = 1e-7
# A proof of infeasibility or unboundedness must hold out to one over this times the data's size.
CERTIFICATE = 1e-7
# The residual that a solver is asked for by default, and at best.
DEFAULT_RESIDUAL, BEST_RESIDUAL = 1e-10, 1e-13
# The violation that an active-set method ignores.
ACTIVE_SET_RESIDUAL = 1e-13
# Turns off one of a solver's own tests, where it does not take zero.
UNREACHABLE = 1e-15
# A side this far from the solution is left out.
DISTANT_SIDE = 1e6
# A row of unit length that is this close to the span of the equalities lies in it.
DEPENDENT_ROW = 2e-13
# The rows' rounding moves the solution by at most this many times its root mean square.
ROUNDING_SPREAD = 3.0
# Dependent rows may disagree by this many times their rounding.
ROUNDED_CONFLICT = 30.0

# --- The step, and when to stop ---

# A move this share of the point's size is rounding, and measures nothing.
NEGLIGIBLE_MOVE = 1e-13
# The rounding of a step, and of a gradient, as a share of the size of its terms.
STEP_ROUNDING = 4 * EPSILON
# Curvature is measured by a difference of gradients over this share of the point.
CURVATURE_PROBE = 1e-5
# A diagonal entry of the Hessian below this share of the largest is zero.
FLAT_CURVATURE = 1e-25
# tol="auto" stops at a proved distance of this share of the length in `_step/length.py`.
AUTO_DISTANCE = 1e-6
# With mu = 0, it stops when each entry of a subgradient is this share of its terms.
STATIONARY = 1e-8
