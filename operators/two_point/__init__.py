"""Operators without a gradient form: those whose kernel γ(x, y) varies from place to place, and the p-Laplacian.

Quadrature turns their energy into a sum over bonds, each a weight times a power of a difference of u. Read
`operator.py` first. `kernel.py` examines γ, `bonds.py` makes the bonds, and `linear.py` and `power.py` use them.
"""
