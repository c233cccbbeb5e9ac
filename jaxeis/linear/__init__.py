"""Jacobians and their solves: pattern, colours, dense and sparse. It knows nothing of steps."""
