"""Choose runs."""
