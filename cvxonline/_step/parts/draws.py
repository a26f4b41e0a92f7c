"""The random state of a gradient estimator. Each draw has a stream of its own."""

from math import inf
from typing import Annotated, Any, NamedTuple

import numpy as np

from cvxonline._declarations import Between


class Draws(NamedTuple):
    entropy: Annotated[int, Between(0, inf)] | None = None  # from the seed, at the first draw
    done: int = 0

    def next(self, seed: int | None) -> tuple[np.random.Generator, "Draws"]:
        entropy: Any = (
            np.random.SeedSequence(seed).entropy if self.entropy is None else self.entropy
        )
        return np.random.default_rng([self.done, entropy]), Draws(entropy, self.done + 1)
