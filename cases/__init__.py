"""Example case files, and in `papers` the published experiments."""
