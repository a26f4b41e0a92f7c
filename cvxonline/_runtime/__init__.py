"""Take in a tick, choose the step size, step and report."""
