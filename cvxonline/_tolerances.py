"""Every tolerance, with its meaning.

Each is a share of a size, and so does not depend on units, unless its line says "Absolute".
Iteration counts, and sizes at which one method gives way to another, are not tolerances, and stay
beside the method.
"""

from cvxonline._arrays import EPSILON

# --- Checking a value against its attributes ---

# An entry may miss a sign, a bound, symmetry or an integer by this share of the value's size.
INPUT_ROUNDING = 1e-10
# Absolute. An entry may always miss a sign or a bound by this, as a lone 0.3 - 0.1 - 0.2 does.
INPUT_ROUNDING_FLOOR = 4 * EPSILON
# Absolute. However large an integer is, an entry may miss it by no more than this.
INTEGER_ROUNDING_CAP = 1e-4
# The error of a computed matrix, as a share of its diagonal, in the tests for symmetry and PSD.
DOUBLE_MATRIX_ERROR = 1e-8
# The same for a matrix that was ever single precision, for each square root of its order.
SINGLE_MATRIX_ERROR = 1e-6
# The test for PSD adds this share of the largest entry to the diagonal, so a zero row passes.
PSD_TEST_SHIFT = 1e-12
# A DataFrame is symmetric if, once aligned, its mirrored entries agree to this share.
FRAME_SYMMETRY = 1e-6

# --- Reading a model ---

# A sum of coefficients below this share of the sum of their sizes is zero.
COEFFICIENT_CANCELLATION = 2 * EPSILON
# One part of a complex equation is zero below this share of the equation's largest coefficient.
COMPLEX_PART_ROUNDING = 1e-12
# Absolute. A perspective's value is taken at a scale of at least this, to avoid 0 / 0.
PERSPECTIVE_SCALE_FLOOR = EPSILON
# Absolute. Eigenvalues are raised to this before the violation of a cone takes their log or root.
LOG_EIGENVALUE_FLOOR = 1e-30
# Absolute. A constraint with no variable, and no size of its own, may be off by this, as in CVXPY.
CONSTANT_CONSTRAINT = 1e-8

# --- Bounds on the curvature of g ---

# A Cholesky factorisation proves no mu below this share of the Hessian's diagonal.
LEAST_PROVABLE_MU = 1e-8
# It tests a mu that is larger by this share, which covers its rounding.
MU_SURPLUS = 1e-4
# A Hessian with no formula comes from differences over this share of each entry.
HESSIAN_DIFFERENCE = 1e-7
# An eigenvalue below this share of the largest, times the matrix's order, may be zero.
EIGENVALUE_ROUNDING = 8 * EPSILON
# Each product that a Hessian's entry adds up may round it by this share.
SUMMAND_ROUNDING = EPSILON / 2
# This share of its largest entry keeps the vector of the Collatz-Wielandt bound positive.
POWER_VECTOR_FLOOR = 1e-9

# --- Boxes, budgets and structured matrices ---

# Bounds that cross by less than this share of their size do not make a set empty.
BOUND_CROSSING = 1e-12
# A budget is met when it is missed by at most this share of the sum of its terms' sizes.
BUDGET_RESIDUAL = 1e-13
# That may be more than rounding in x, if its weights differ by more than this factor.
UNEVEN_BUDGET = 1e2
# A map is an isometry, and a matrix has a structure, if it misses by at most this share.
MATRIX_STRUCTURE_ROUNDING = 1e-12

# --- Projection onto an affine set, whose rows have unit length ---

# A pivot of the QR factorisation is zero below this, times 16 plus the matrix's longer side.
AFFINE_RANK_ROUNDING = EPSILON
# Dependent equations that disagree by less than this share of the solution's size are consistent.
AFFINE_CONSISTENCY = 1e-11
# The diagonal of A A' is raised by this, times 16 plus twice the number of entries in the row.
AFFINE_GRAM_SHIFT = EPSILON
# SuperLU keeps a diagonal pivot of A A' that is at least this share of its column's largest entry.
AFFINE_PIVOT_THRESHOLD = 1e-8
# Iterative refinement stops at a residual of this share of |y| + |b| + |x|.
AFFINE_REFINEMENT_TARGET = 8 * EPSILON
# A projection counts as exact if rounding can move it by no more than this share.
AFFINE_EXACT_ERROR = 1e-13
# If it stalls first, a residual of this share is accepted.
AFFINE_RESIDUAL = 1e-12
# If not, weights w with |A' w| below this share of |w| prove that the equations conflict.
AFFINE_INFEASIBILITY = 1e-12

# --- Constraints that conflict by rounding ---

# A side's allowance: it may move by this share of its terms, four times single precision's epsilon.
SINGLE_ROUNDING = 2.0**-21
# A side below this share of its variable's other bounds, and of 1, may be moved to zero.
ROUNDED_ZERO = 2.0**-23
# A shift below this share of its allowance is the error of the solve that found it.
SHIFT_RESOLUTION = 1e-6
# A row takes part in a conflict if its multiplier is this share of the largest.
CONFLICT_MULTIPLIER = 1e-6
# What feasible=True promises: a violation of at most the first figure, which is absolute, or else
# of the second share of the constraint's terms.
FEASIBLE_VIOLATION, FEASIBLE_SHARE = 1e-8, 1e-12

# --- Iterative kernels ---

# The distance to the exact prox at which a kernel stops by default, as a share of |y|.
KERNEL_DEFAULT_ACCURACY = 1e-6
# The dual of total variation may exceed its limits by this share of the largest entry of x.
VARIATION_DUAL_ROUNDING = 4 * EPSILON
# Above this share of |y|, a singular-value threshold may use y' y, with an error of 2e-12 or less.
NUCLEAR_GRAM_THRESHOLD = 1e-4
# The least distance to the exact prox that overlapping norms aim for, as a share of |y|.
OVERLAP_BEST_ACCURACY = 1e-12
# Smoothing the norms may add about this share of the squared accuracy to the duality gap.
OVERLAP_SMOOTHING = 1e-3
# Setting the vanishing groups to exact zeros may move x by this share of the accuracy.
OVERLAP_ZEROING = 1e-2
# |y| counts as at least this share of the sum of the radii, so the smoothing cannot underflow.
OVERLAP_SCALE_FLOOR = 1e-50
# Below this, as when the radii decay along with y, its square would underflow all the same.
OVERLAP_LEAST_SMOOTHING = 1e-150
# A Newton step on a group's norm divides by a derivative between 0 and 1, which is raised by this.
OVERLAP_NEWTON_SHIFT = 1e-9
# An entry is on a kink or a bound if shrinking its argument by this share does not move it.
OVERLAP_KINK_TEST = 1e-3

# --- Recognising the model of a checkpoint ---

# Two constants are the same if their sketches agree to this share of their norm.
FINGERPRINT_CONSTANT_ROUNDING = 1e-11
# The same for the values at the probes, which are compared when another CVXPY built the trees.
FINGERPRINT_PROBE_ROUNDING = 1e-8

# --- Studies ---

# alpha L may exceed 1 by this: a proved L is rounded up, so a user's 1 / L may be just above ours.
THEOREM_STEP_ROUNDING = 1e-7
# Errors below this share of the minimiser are those of the re-solve, and count as equal.
TUNING_RESOLUTION = 1e-8
# A violation below this share of the point's largest entry is a solver's tolerance.
STUDY_FEASIBILITY = 1e-7

# --- The check of a solver's answer ---

# A converged answer misses each row and each dual equation by at most this share of its terms.
CONVERGED_RESIDUAL = 1e-6
# Its objective is within this share of the least.
CONVERGED_GAP = 1e-7
# Terms count as at least this share of the largest, once scaled, since all of them may vanish.
TERM_FLOOR = 2e-2
# The terms of a dual equation count as at most this many times the objective's gradient.
MULTIPLIER_TERMS = 1e2
# A solution counts as at least this share of the shortest length in the data, since it may be zero.
ZERO_SOLUTION = 1e-3
# The dual terms count as at least this share of the curvature times the solution's size.
CURVATURE_FLOOR = 1e-2
# The least objective may be zero. So it counts as at least this share of its largest term, and the
# square of this share of the largest that a term could be.
OBJECTIVE_FLOOR = 1e-2
# An interior point is polished if the constant leaves less than this share of the objective, and
# the gap is more than this share of what is left.
CANCELLED_OBJECTIVE = 1e-5
# An answer whose residuals are this share of its size is exact: no solver would do better.
EXACT_RESIDUAL = 2e-12
# Where convergence is the only goal, ADMM and capped runs must reach this share of those limits.
GRADUAL_SHORTFALL = 2e-2
# An answer that misses convergence by this factor is returned, as "capped", if nothing does better.
NEARLY_CONVERGED = 1e3
# A plain prox may stall at this residual, as at the tip of a cone. Its error says so.
STALLED_RESIDUAL = 1e-6
# It must then be at most this many times as large as its data.
STALLED_SIZE = 1e3
# An answer is adrift at this many times its data's units, if it has outgrown the last units or the
# terms of its cost cancel by as much.
ADRIFT = 1e2
# A proof of infeasibility or unboundedness must hold out to one over this times the data's size.
CERTIFICATE = 1e-7
# A ray found by a solve must descend at this share of the steepest cost.
RAY_SLOPE = 1e-5
# The allowance for the distance to the solution is this many times the residual.
DISTANCE_PER_RESIDUAL = 300.0
# An answer is polished unless it is likely within this share of its size: by default, and at best.
DEFAULT_DISTANCE, BEST_DISTANCE = 5e-8, 2e-11
# An exact answer's allowance is reported as zero below this share of the data's size.
NEGLIGIBLE_DISTANCE = 1e-10
# So is a verified error below this share of the point.
NEGLIGIBLE_ERROR = 1e-13

# --- The verification of an answer, on a scaled program ---

# A singular value below this share of the largest, times the root of the longer side, is zero.
SINGULAR_VALUE_ROUNDING = 4 * EPSILON
# For a large matrix, rows that are closer than this to dependent cannot be told from it.
LEAST_NORM_DAMPING = 1e-10
# One run of LSQR cuts the miss of a large semidefinite face to this share.
LSQR_RESIDUAL = 1e-7
# Rows that cancel to within this are dependent, and not merely close to it.
DEPENDENCE_ROUNDING = 16 * EPSILON
# Rows with less than each of these weights in a dependency may be slack, and not part of it.
SLIGHT_WEIGHTS = (1e-3, 1e-6, 1e-9)
# The rows' rounding moves the solution by at most this many times its root mean square.
ROUNDING_SPREAD = 3.0
# Dependent rows may disagree by this many times their rounding.
ROUNDED_CONFLICT = 30.0
# A row whose terms all vanish is rounded by this share of the solution.
VANISHING_ROW = 1e-22
# A multiplier with less than this share in an auxiliary's terms takes none of its residual.
AUXILIARY_DAMPING = 1e-4
# An allowance, for what is left of that residual: no auxiliary is further from its optimal value
# than this many times the solution's largest entry, once scaled.
AUXILIARY_REACH = 10.0

# --- What solvers are asked for, on a scaled program whose data and solution are of order one ---

# ADMM's residual by default, at best, and at worst.
DEFAULT_RESIDUAL, BEST_RESIDUAL, LOOSEST_RESIDUAL = 1e-10, 1e-13, 1e-5
# An interior-point method's residual by default. Its last step usually gains two more digits.
INTERIOR_RESIDUAL = 2e-9
# The least that `tol` asks of it. Below this it stalls, and a polish is the quicker way on.
INTERIOR_FLOOR = 1e-11
# The violation that DAQP ignores.
ACTIVE_SET_RESIDUAL = 1e-13
# What it adds to a singular Hessian's diagonal. Less loses digits, and more takes longer.
ACTIVE_SET_REGULARISATION = 2e-5
# The violation that HiGHS ignores. It takes none that is smaller.
SIMPLEX_RESIDUAL = 1e-10
# What Clarabel asks of a proof of infeasibility before it stops.
CERTIFICATE_AIM = 1e-12
# Turns off one of a solver's own tests, where it does not take zero.
UNREACHABLE = 1e-15
# A side this far from the solution is left out.
DISTANT_SIDE = 1e6
# A row of unit length that is this close to the span of the equalities lies in it.
DEPENDENT_ROW = 2e-13
# What a polish adds to the diagonal of the optimality conditions, so that they can be factored.
POLISH_REGULARISATION = 1e-9
# An auxiliary may dwarf x harmlessly, so it counts for this share in the size of a solution.
AUXILIARY_SHARE = 1e-2
# A variable below this share of the solution's size may be zero, and shows nothing of its unit.
ZERO_VARIABLE = 1e-6
# A side below this share of the data's longest length, and of 1, may be a zero that was rounded.
ROUNDED_SIDE = 1e-10
# One below this share of the longest is no length, but a state that has decayed to nothing.
VANISHED_SIDE = 1e-50
# The offset of a cone may merely be generous, so it counts for this share.
OFFSET_SHARE = 1e-5
# A metric sets the units unless it alone would put the solution this far beyond every side.
NEGLIGIBLE_METRIC = 1e3
# A warm start is dropped once the data shrinks to this share, since ADMM is slow to forget it.
STALE_START = 1e-3

# --- The step and its safeguards ---

# A move this share of the point's size is rounding, and measures nothing.
NEGLIGIBLE_MOVE = 1e-13
# The rounding of a step, and of a gradient, as a share of the size of its terms.
STEP_ROUNDING = 4 * EPSILON
# Moves are growing if each one's square is larger by the first share, and they are at least the
# second share of the point.
NOTICEABLE_GROWTH, NOTICEABLE_MOVE = 1e-3, 1e-6
# A proximal-point step that moves this share of its own length has come to rest.
MOVE_AT_REST = 1e-8
# The size of the iterates counts as at least this share of the largest so far.
SIZE_MEMORY = 1e-6
# h is probed this share of the size away from an entry that is zero.
NARROW_PROBE = 1e-9
# A rise of this share of h's value is rounding.
FLAT_RISE = 1e-10
# Curvature is measured by a difference of gradients over this share of the point.
CURVATURE_PROBE = 1e-5
# A diagonal entry of the Hessian below this share of the largest is zero.
FLAT_CURVATURE = 1e-25
# A damped Newton step adds this share of its diagonal to a Hessian that may be singular.
NEWTON_RIDGE = 1e-7
# Damping below this share of the Hessian's diagonal is dropped.
LEAST_DAMPING = 1e-12
# The shares of a step that are given back, in turn, to return to an atom's domain.
DOMAIN_RETREATS = (0.0, 1e-12, 1e-9, 1e-6)

# --- Stopping, and the bounds of a finished tick ---

# tol="auto" stops at a proved distance of this share of the iterate's size.
AUTO_DISTANCE = 1e-6
# With time_limit alone, a tick stops at this share.
DISTANCE_AT_REST = 1e-12
# With mu = 0, it stops when each entry of a subgradient is this share of its terms.
STATIONARY = 1e-8
# Hessian times x counts for this share, and for this many times what the gradient itself adds up.
STIFF_SHARE, CANCELLING_TERMS = 1e-5, 10.0
# No better bound is sought than this share of the iterate's size.
NEGLIGIBLE_BOUND = 1e-9
# A Hessian with a unit diagonal counts as singular if it has an eigenvalue below this.
LEAST_DEFINITENESS = 1e-13
# A lag of this share of the solution's size is worth a warning.
NOTICEABLE_LAG = 4e-2
# That size counts as at least this share of the point that the prox is taken of.
LAG_FLOOR = 1e-4
# A converged prox's own error is reported as it is below this share of the point.
NEGLIGIBLE_PROX_ERROR = 1e-9
# A prox with this share of the step size shows a subgradient of h.
SUBGRADIENT_PROBE = 1e-5
# It crossed no kink if it predicts h to this share.
SUBGRADIENT_SLACK = 1e-9
