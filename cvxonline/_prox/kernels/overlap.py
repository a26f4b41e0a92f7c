"""The prox of a sum of l2 norms of overlapping groups, with a bound from the duality gap."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from cvxonline._arrays import Array, dot_for
from cvxonline._outcome import Outcome, WarmStart
from cvxonline._prox.kernels.separable import Separable
from cvxonline._tolerances import KERNEL_DEFAULT_ACCURACY

# The least distance to the exact prox that overlapping norms aim for, as a share of |y|.
_OVERLAP_BEST_ACCURACY = 1e-12
# Smoothing the norms may add about this share of the squared accuracy to the duality gap.
_OVERLAP_SMOOTHING = 1e-3
# Setting the vanishing groups to exact zeros may move x by this share of the accuracy.
_OVERLAP_ZEROING = 1e-2
# |y| counts as at least this share of the sum of the radii, so the smoothing cannot underflow.
_OVERLAP_SCALE_FLOOR = 1e-50
# Below this, as when the radii decay along with y, its square would underflow all the same.
_OVERLAP_LEAST_SMOOTHING = 1e-150
# A Newton step on a group's norm divides by a derivative between 0 and 1, which is raised by this.
_OVERLAP_NEWTON_SHIFT = 1e-9
# An entry is on a kink or a bound if shrinking its argument by this share does not move it.
_OVERLAP_KINK_TEST = 1e-3
_DEFAULT_CAP = 2_000
# The number of undamped Newton steps before those with damping and momentum.
_PLAIN_STEPS = 5
# After this many iterations, a step may differ from the safe one by a factor of 2.
_SAFEGUARD_STEPS = 40
_RESTART_PERIOD = 400
# Up to this many cells, a dense product costs less than the overhead of a sparse one.
_MOST_DENSE_CELLS = 20_000
_BELOW_ONE = 1.0 - _OVERLAP_KINK_TEST

# As arrays, these cost a ufunc less than Python numbers do.
_ONE = np.array(1.0)
_ABOVE_ONE = np.array(1.0 + _OVERLAP_NEWTON_SHIFT)
_LEAST_RATIO = np.array(0.1)
# The warm start's (iterations done, scale, error) once the iteration has converged.
CONVERGED = np.zeros(3)


class Groups:
    """Sets of indices into a vector of `size` entries: group g is members[starts[g]:starts[g+1]].

    `group_sums` sums a vector over each group. `entry_sums` is its transpose: it sums, for each
    entry, the numbers of the groups that hold it.
    """

    def __init__(self, size: int, members: Array, starts: Array) -> None:
        count = len(starts) - 1
        matrix: Any = sparse.csr_array((np.ones(len(members)), members, starts), (count, size))
        if size * count <= _MOST_DENSE_CELLS:
            matrix = matrix.toarray()
        self.group_sums, self.entry_sums = matrix.dot, matrix.T.dot
        self.dot = dot_for(max(size, count) if size and count else 0)
        self.ones = np.ones(count)
        self._size, self.members, self.starts = size, members, starts

    def __reduce__(self) -> tuple[type, tuple[int, Array, Array]]:
        # BLAS wrappers do not pickle.
        return Groups, (self._size, self.members, self.starts)


class OverlappingNorms:
    """f(x) = sum_g weights[g] * |x[group g]|_2 + separable(x), for weights >= 0.

    Group g's dual lies in a ball of radius step * weights[g]. At the prox it is x_g times the
    ball's multiplier, which is its radius over |x_g|. Given the multipliers, x is known entry by
    entry, however the groups overlap. So the unknowns are the groups' norms, and an iteration is
    one Newton step on each. `warm` holds them, and they do not depend on the step.

    Norms are smoothed to sqrt(|x_g|^2 + smoothing^2), far below the accuracy. Vanishing groups
    then share their entries by the ratios of their tiny norms, with duals inside their balls.
    """

    __slots__ = ("_groups", "_separable", "_weights")

    def __init__(self, groups: Groups, weights: Array, separable: Separable | None = None) -> None:
        self._groups, self._weights, self._separable = groups, weights, separable

    def prox(
        self,
        y: Array,
        step: float | Array,
        warm: WarmStart,
        cap: int | None,
        accuracy: float | None,
    ) -> Outcome:
        groups, separable = self._groups, self._separable
        group_sums, entry_sums, dot = groups.group_sums, groups.entry_sums, groups.dot
        radii = step * self._weights
        total = dot(radii, groups.ones)
        x = y if separable is None else separable.apply(y, step)
        scale = math.sqrt(dot(y, y) if x is y else max(dot(y, y), dot(x, x)))
        if not (total > 0.0 and scale < math.inf and (scale > 0.0 or x.any())):
            error = 0.0 if scale < math.inf else math.inf
            return x.copy(), warm, 1, error, False
        # However far y decays, the smoothing's square must not underflow.
        scale += _OVERLAP_SCALE_FLOOR * total
        default = KERNEL_DEFAULT_ACCURACY * scale
        target = default if accuracy is None else max(accuracy, _OVERLAP_BEST_ACCURACY * scale)
        resolution = min(target, default)
        smoothing = _OVERLAP_SMOOTHING * resolution * resolution / (total + resolution)
        if smoothing < _OVERLAP_LEAST_SMOOTHING:  # the norms can move x by no more than their radii
            return x.copy(), warm, 1, total, total > target
        smoothing_squared = np.array(smoothing * smoothing)
        limit = _DEFAULT_CAP if cap is None else cap

        done, momentum = 0, None
        if warm is None:
            guess = np.sqrt(group_sums(x * x) + smoothing_squared)
        else:
            guess = warm[0]
            old_done, old_scale, old_error = warm[1].tolist()
            # Unless y has moved by more than the error, the last call's work simply goes on.
            if abs(scale - old_scale) <= 2 * old_error:
                done, momentum = int(old_done), warm[2:] or None

        count = 0
        while True:
            count += 1
            multipliers = radii / guess
            divisor = entry_sums(multipliers) + _ONE
            x = y / divisor
            if separable is None:
                squares = free_squares = x * x
            else:
                centre, steps = x, step / divisor
                x = separable.apply(centre, steps)
                squares = x * x
                # An entry on a kink or a bound does not move with the multipliers.
                is_free = x != separable.apply(_BELOW_ONE * centre, _BELOW_ONE * steps)
                free_squares = squares * is_free
            squared_norms = group_sums(squares)
            smoothed = squared_norms + smoothing_squared
            norms = np.sqrt(smoothed)
            # With the others fixed, a lone group's guess / norm is linear in its guess.
            slopes = multipliers * group_sums(free_squares / divisor) / smoothed
            if done + count <= _PLAIN_STEPS:
                moves = (norms - guess) / (_ABOVE_ONE - slopes)
                guess = np.maximum(guess + moves, _LEAST_RATIO * guess)
            else:
                moves = norms - guess
                guess, momentum = _accelerate(guess, norms, slopes, momentum, done + count)
            # The bound costs most of an iteration, so it is skipped while it is unlikely to pass.
            if count >= limit or count % 8 == 0 or dot(moves, moves) <= 4 * target * target:
                # Smoothing adds at most 0.31 * smoothing * radius to a group's gap.
                gap = 0.31 * smoothing * total
                error = _bound(groups, x, radii, multipliers, squared_norms, norms, gap)
                error += _OVERLAP_ZEROING * resolution
                if error <= target or count >= limit:
                    break

        # Vanishing groups become exact zeros. This moves x by the amount added to the error above.
        nonzero = divisor < 1 / _OVERLAP_ZEROING * scale / resolution
        x = x * nonzero if separable is None else separable.apply(centre * nonzero, steps)
        if error <= target:
            return x, (guess, CONVERGED), count, error, False
        progress = np.array((done + count, scale, error))
        return x, (guess, progress, *(momentum or ())), count, error, True


def _accelerate(
    guess: Array, norms: Array, slopes: Array, momentum: WarmStart, done: int
) -> tuple[Array, tuple[Array, Array]]:
    """Return the next guess and momentum, from a damped step on the logarithms of the norms.

    Small groups that overlap can only grow or shrink together, which Newton steps on each do
    slowly. Momentum builds up for as long as a group keeps its direction. To break cycles, steps
    are held ever closer to `norms`, a next guess that is slow but always descends.
    """
    max_ratio = 1.0 + _SAFEGUARD_STEPS / done
    low, high = norms / max_ratio, norms * max_ratio
    stepped = guess + (norms - guess) / (_ABOVE_ONE - slopes * slopes)
    stepped = np.minimum(np.maximum(stepped, low), high)
    if momentum is None or done % _RESTART_PERIOD == 0:
        return stepped, (stepped, np.zeros(len(guess)))
    previous, run_lengths = momentum
    run_lengths = (run_lengths + _ONE) * ((stepped > previous) == (norms > guess))
    # The decay falls fast, since a group on the point of vanishing has almost no gradient.
    decay = np.square(6.0 / (run_lengths + 6.0))
    extrapolated = stepped * (stepped / previous) ** (_ONE - decay)
    return np.minimum(np.maximum(extrapolated, low), high), (stepped, run_lengths)


def _bound(
    groups: Groups,
    x: Array,
    radii: Array,
    multipliers: Array,
    squared_norms: Array,
    norms: Array,
    gap: float,
) -> float:
    """Return a bound on the distance from x to the prox, given the gap due to smoothing.

    A small group whose dual is inside its ball keeps it, and adds to the duality gap. Any other has
    its dual scaled onto the sphere, which closes its gap with no cancellation, but fits a y that is
    moved by some `shift`. Monotonicity of subgradients gives distance^2 <= |shift| distance + gap.
    """
    lengths = np.sqrt(squared_norms)
    slack = radii - multipliers * lengths
    inside = lengths < slack
    changes = radii / norms - multipliers
    changes[inside] = 0.0
    shift = x * groups.entry_sums(changes)
    half = 0.5 * math.sqrt(groups.dot(shift, shift))
    return half + math.sqrt(half * half + gap + groups.dot(lengths * inside, slack))
