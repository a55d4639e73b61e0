"""Find parameters: starts, coordinates and the optimiser."""
