"""Solve: the likelihood, the posterior, weights and leave-one-out errors."""
