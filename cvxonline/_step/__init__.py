"""The state, the step, step sizes and stopping."""
