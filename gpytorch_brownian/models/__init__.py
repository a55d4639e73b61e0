"""BoTorch models. Each is a short assembly of the solver and the GPyTorch modules."""
