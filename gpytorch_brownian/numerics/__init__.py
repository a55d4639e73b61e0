"""Plain tensor functions. Nothing here knows about GPyTorch or BoTorch."""
