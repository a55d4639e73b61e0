"""The one solver: likelihood, posterior, weights, leave-one-out, and the optimiser."""
