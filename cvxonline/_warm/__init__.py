"""Make `problem.solve()` a tick: with `method="warm"`, or everywhere under `warm()`."""
