"""Ticks in C: the lowering of a plan to operations, the core that runs them, and its binding."""
