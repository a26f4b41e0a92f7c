"""Benchmarks: run ``python -m benchmarks.speed``, ``.size`` or ``.soak`` from the checkout."""
