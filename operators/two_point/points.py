"""The plain rule for simplices that are not close, whose points are the same for every partner."""

import math

import numpy as np
from scipy import sparse

from nonlocalx.operators.cells import Simplices
from nonlocalx.operators.quadrature.pairs import simplex_rule

from .graph import Bonds


class Points:
    """`x` comes by coordinate, simplex and point, and `basis` by corner and point."""

    def __init__(self, simplices: Simplices, accuracy: float) -> None:
        self.simplices, corners = simplices, simplices.corners
        degree = max(math.ceil(-math.log10(accuracy) - 1.01), 2)  # each degree gains a digit
        self.basis, weights = simplex_rule(corners.shape[1], degree)
        self.x, self.weights = corners.transpose(2, 0, 1) @ self.basis, np.outer(simplices.volumes, weights)
        self.centres = np.ascontiguousarray(corners.mean(axis=1).T)
        self.radii = np.linalg.norm(corners - self.centres.T[:, None], axis=2).max(axis=1)

    def bonds(self, density: np.ndarray) -> Bonds:
        """Those of ∫ density |u|^p, given at the points."""
        return Bonds(self.simplices.dofs, self.basis, self.weights * density, self.radii)


def interpolation(dofs: np.ndarray, basis: np.ndarray, size: int) -> sparse.csr_array:
    """From so many unknowns to the values at the points of the simplices that have these `dofs`."""
    entries, columns = np.tile(basis.T.ravel(), len(dofs)), dofs.repeat(len(basis.T), axis=0).ravel()
    starts = np.arange(0, len(entries) + 1, len(basis))
    return sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1, size))


def distances(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Between points that come by coordinate."""
    return np.sqrt(sum((a - b) ** 2 for a, b in zip(x, y, strict=True)))
