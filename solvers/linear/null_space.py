"""The null space of diffusion: the constants on each piece of the mesh that has no Dirichlet condition.

Diffusion does not see such a constant. Where it is stiff, a wrong mean therefore leaves a residual far under the
rounding of each equation, and the Jacobian is singular to working precision. But the fluxes cancel in the sum of the
equations, which is the balance of mass. That sum shows the wrong mean, and gives the constant that mends it.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from dolfinx import fem

from nonlocalx.core.errors import InputError
from nonlocalx.core.parallel import anywhere, notice, total
from nonlocalx.meshes.pieces import pieces_of

_PROBE = 1e-6  # the shift by which the sums' slopes are measured, relative to the solution
ROUNDING = 16 * np.finfo(float).eps
_STIFFEST = 1e8  # diffusion over inertia, beyond which rounding upsets the mass of a piece
_MOST_PIECES, _DEPENDENT = 50, 1e-7  # whose levels are examined one by one; and what rounding leaves of a dependence
_ROUNDED, _UNEVEN = 1e-6, 0.5  # of a source: a mean not worth a word, and what a mesh of one cell might leave


class NullSpace:
    """A piece is a connected part of the mesh. It is free for an unknown if none of that unknown's values is fixed.

    Attributes:
        count: Of the pieces that are free, for one of the unknowns at least.
        support: Whether each entry of a vector lies in a free piece.
    """

    def __init__(self, V: fem.FunctionSpace, fixed: np.ndarray, *, is_empty: bool = False, reach: float = 0) -> None:
        """V is the scalar space, and `fixed` interleaves the unknowns. `is_empty` spares the search for pieces.

        Parts of the mesh make one piece if a nonlocal operator with this `reach` joins them.
        """
        self._spacing = V.dofmap.index_map.size_global ** (-1 / V.mesh.topology.dim)
        self._comm, numbering = V.mesh.comm, V.dofmap.index_map
        self._width = max(self._comm.allgather(len(fixed) // max(numbering.size_local, 1)))
        pieces = np.zeros(numbering.size_local, dtype=int) if is_empty else pieces_of(V, reach)
        self._shape = (max(self._comm.allgather(pieces.max(initial=0))) + 1, self._width)
        self._places = (self._width * pieces[:, None] + np.arange(self._width)).ravel()
        self._fixed, self._is_empty = fixed, not (self._summed(fixed) == 0).any()
        self._find(fixed)

    def anchor(self, held: np.ndarray) -> None:
        """From now on these unknowns count as fixed too, as those do that rest on a bound."""
        if not self._is_empty:
            self._find(self._fixed | held)

    def _find(self, fixed: np.ndarray) -> None:
        self._is_free = self._summed(fixed) == 0
        self.count, self.support = int(self._is_free.any(axis=1).sum()), self._is_free.ravel()[self._places]
        self._is_whole = self._shape == (1, 1) and self.count == 1

    def _summed(self, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._places, values, math.prod(self._shape))
        return (self._comm.allreduce(sums) if self._comm.size > 1 else sums).reshape(self._shape)

    def sums(self, r: np.ndarray) -> np.ndarray:
        """The sum of the equations, for each piece and each unknown; 0 where it is not free."""
        return self._summed(r * self.support)

    def means(self, weighted: np.ndarray, masses: np.ndarray) -> np.ndarray | float:
        """At each entry of a free piece, the ratio of the two sums over its piece; 0 if the second is."""
        if self._is_whole:
            return total(self._comm, weighted.sum()) / (total(self._comm, masses.sum()) or math.inf)
        below = self.sums(masses)
        return (self.sums(weighted) / np.where(below == 0, np.inf, below)).ravel()[self._places]

    def basis(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each unknown, the vector that is 1 wherever it is free, and the pieces in which it is."""
        for k in range(self._width):
            yield 1.0 * (self.support & (self._places % self._width == k)), self._is_free[:, k]

    def excess(
        self, residual: Callable[[np.ndarray], np.ndarray], w: np.ndarray, r: np.ndarray, height: float
    ) -> np.ndarray:
        """The constant on each free piece that, taken from w, would balance it. r is the residual at w."""
        sums, probe = self.sums(r), _PROBE * height
        slopes = np.zeros((*self._shape, self._width))
        for k, (shift, is_free) in enumerate(self.basis()):
            if is_free.any():
                slopes[:, :, k] = (self.sums(residual(w + probe * shift)) - sums) / probe
            slopes[~is_free, k, k] = 1
        try:
            return np.linalg.solve(slopes, sums[..., None]).ravel()[self._places]
        except np.linalg.LinAlgError:
            return np.full_like(w, np.inf)

    def conserving(self, correction: np.ndarray, r: np.ndarray, column_sums: np.ndarray) -> np.ndarray:
        """A rough J⁻¹r, with the mass of the exact one. Nothing is added where it is zero, since that might grow."""
        where = abs(correction)
        return correction + where * self.means(r - column_sums * correction, column_sums * where)

    def is_lost_in_rounding(self, scales: np.ndarray, column_sums: np.ndarray) -> bool:
        """Whether a Jacobian with rows of these sizes is too stiff to show the mass of a piece."""
        return not (self.sums(scales) <= _STIFFEST * abs(self.sums(column_sums))).all()

    def require_seen(self, residual: Callable[[np.ndarray], tuple[np.ndarray, float]]) -> None:
        """Refuse steady equations to whose solution a constant can be added. `residual` gives its terms' size too."""
        for shift, is_free in self.basis():
            (r, size), *others = (residual(c * shift) for c in (0, 1, 1e6))
            is_unmoved = [abs(self.sums(each - r)) / (size + also or 1) <= ROUNDING for each, also in others]
            is_felt = anywhere(self._comm, (others[0][0] != r)[shift == 0].any())  # as a pressure is at an outlet
            if np.all(is_unmoved, axis=(0, 2))[is_free].any() and not is_felt:
                raise InputError(
                    "boundary: with no value given anywhere, and no term that depends on u itself, a steady solution "
                    "is not unique; give a value, or a reaction such as -integral(u)"
                )
            if 1 < is_free.sum() <= _MOST_PIECES and not is_felt:
                self._require_each_seen(residual, shift, np.flatnonzero(is_free))

    def _require_each_seen(
        self, residual: Callable[[np.ndarray], tuple[np.ndarray, float]], shift: np.ndarray, pieces: np.ndarray
    ) -> None:
        """An integral over the whole domain feels any one piece's constant, but not all combinations of them."""
        r, parts = residual(0 * shift)[0], [shift * (self._places // self._width == each) for each in pieces]
        answers = np.array([[self.sums(residual(c * part)[0] - r).ravel() for c in (1, 1e6)] for part in parts])
        if not np.isfinite(answers).all():
            return
        for values in answers.swapaxes(0, 1):
            if np.linalg.matrix_rank(values / (abs(values).max(axis=0) + 1e-300), _DEPENDENT) == len(pieces):
                return
        raise InputError(
            f"boundary: {len(pieces)} separate pieces of the mesh have no value given, and the terms do not fix the "
            "level of each; give each a value, or a reaction in u itself"
        )

    def compatible(self, load: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """The load of a pure Neumann problem must have the mean 0. What quadrature leaves is taken off."""
        excess = (abs(self.sums(load)) / (self.sums(abs(load)) + 1e-300)).max()
        what = f"a steady state needs a source whose integral is 0, and this one's is {excess:.2g} of its modulus's"
        if excess > _UNEVEN * self._spacing:
            raise InputError(
                f"model.source: with no value given anywhere, {what}; subtract its mean, or add a reaction"
            )
        if excess > _ROUNDED:
            notice(self._comm, f"{what}; the mesh may account for that, so its mean is taken off")
        return load - masses * self.means(load, masses)
