"""Each function that run.py lists yields rows of a table: the problem, our figures, and what stands beside them."""
