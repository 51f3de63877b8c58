"""Solves with K + σM for several shifts σ at once, where K and M are a space's stiffness and mass matrices.

The spectral operator is a sum of such solves, and so is the preconditioner of the integral one. Read `solves.py` first.
`pencil.py` holds the two matrices, `cycle.py` is multigrid for eight shifts at a time, and `factors.py` is direct.
"""
