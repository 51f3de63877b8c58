"""One equation on one mesh, from set-up to result."""
