"""From the user's table to the solver's sites: transforms, repeats and noise."""
