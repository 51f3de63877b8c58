"""What everything may use: errors, checks, formulas as trees, and MPI helpers."""
