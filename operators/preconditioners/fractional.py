"""A preconditioner for the nonlocal operators on P1."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy import fft, sparse

from nonlocalx.operators.cells import Cells
from nonlocalx.operators.nonlocal_operator import ShiftedInverse
from nonlocalx.operators.shell import shell_matrix

_SPACING = 150  # the most by which one shift exceeds the one before
_UNIT_BALL = {1: np.pi**2, 2: 18, 3: 25}  # the first eigenvalue of a ball with the volume 1
_MOST_FACTORISED = 3000  # unknowns in 3D, beyond which a cycle of algebraic multigrid is cheaper


type Symbol = Callable[[np.ndarray], np.ndarray]
"""Of an operator, as a function of the Laplacian's eigenvalue."""


def rough_diagonal(cells: Cells, symbol: Symbol) -> np.ndarray:
    return cells.masses * symbol(cells.masses ** (-2 / cells.dim))


class SymbolInverse(ShiftedInverse):
    """Approximates the inverse of A + shift·M, for an A on P1 that is spectrally equivalent to M symbol(M⁻¹K).

    K and M are the ordinary stiffness and mass matrices. On a uniform interval a sine transform inverts that; elsewhere
    a few sparse factorisations of K + σM do, shared among the ranks. They do not depend on `shift`.
    """

    def __init__(self, cells: Cells, symbol: Symbol) -> None:
        cells = cells.whole()
        is_plain = cells.is_uniform and cells.fixed.sum() == 2 and cells.fixed[cells.dofs[[0, -1], [0, 1]]].all()
        solve = _sine_transform(cells, symbol) if is_plain else _ShiftedSolves(cells, symbol)
        super().__init__(lambda shift: shell_matrix(cells, lambda x, transpose: solve(x, shift())))


def _sine_transform(cells: Cells, symbol: Symbol) -> Callable[[np.ndarray, float], np.ndarray]:
    inner, h = cells.dofs[1:, 0], cells.volumes.mean()
    stiffness = 4 / h * np.sin(np.pi / 2 * np.arange(1, len(cells)) / len(cells)) ** 2
    mass = h - h * h * stiffness / 6
    operator = mass * symbol(stiffness / mass)

    def solve(x: np.ndarray, shift: float) -> np.ndarray:
        y = np.zeros_like(x)
        if cells.comm.rank == 0 and len(inner):
            # The differences of a sine series are a cosine series, whose transform is half as long.
            spectrum = fft.dct(np.diff(x[inner], prepend=0, append=0), overwrite_x=True)
            spectrum[0] = 0
            spectrum[1:] /= operator + shift * mass
            y[inner] = np.cumsum(fft.idct(spectrum, overwrite_x=True)[:-1])
        return y

    return solve


class Pencil:
    """K and M on the unknowns that are not fixed, in an order that suits a factorisation.

    Attributes:
        lowest, highest: Bounds on the eigenvalues, with values on the whole boundary.
    """

    def __init__(self, cells: Cells) -> None:
        slopes, self._dim, d = cells.slopes[:, :, 0], cells.dim, cells.dim
        stiffness, volumes = np.einsum("kci,kcj->cij", slopes, slopes), cells.volumes[:, None, None]
        # The first eigenvalue is at least that of a ball of the same volume; the last is at most the worst cell's.
        self.lowest = _UNIT_BALL[d] / cells.volumes.sum() ** (2 / d)
        self.highest = max((d + 1) * np.einsum("cii->c", stiffness).max(), 10 * self.lowest)
        self._stiffness, self._mass = volumes * stiffness, volumes * (1 + np.eye(d + 1)) / ((d + 1) * (d + 2))
        dofs = cells.dofs.astype(np.int32)
        self._places = np.repeat(dofs, d + 1, axis=1).ravel(), np.tile(dofs, d + 1).ravel()
        pattern = sparse.csr_array((self._mass.ravel(), self._places), shape=(cells.size,) * 2)
        ordering = "rcm"  # reverse Cuthill–McKee
        if d == 2 or (d == 3 and cells.size <= _MOST_FACTORISED):
            ordering = "nd"  # nested dissection
        order = _petsc(pattern).getOrdering(ordering)[0].getIndices()
        self._free = order[~cells.fixed[order]]

    def weighted(
        self, slopes: np.ndarray | complex, levels: np.ndarray | complex, drifts: np.ndarray | None = None
    ) -> sparse.csr_array:
        """αK + βM, with numbers or with an α and a β for each cell; and in 1D, the matrix of c ∂ₓ."""
        entries = np.reshape(slopes, (-1, 1, 1)) * self._stiffness + np.reshape(levels, (-1, 1, 1)) * self._mass
        if drifts is not None and self._dim == 1:
            entries += drifts[:, None, None] * np.array([-0.5, 0.5])
        matrix = sparse.csr_array((entries.ravel(), self._places))[self._free][:, self._free]
        matrix.sort_indices()
        return matrix

    def factorised(self, matrix: sparse.csr_array, *, is_local: bool = False) -> PETSc.PC | None:
        return _factorised(_petsc(matrix), self._dim, is_local) if len(self._free) else None

    def solved(self, x: np.ndarray, terms: list[tuple[float, PETSc.PC | None]]) -> np.ndarray:
        """A weighted sum of solves."""
        b, y = PETSc.Vec().createWithArray(x[self._free], comm=PETSc.COMM_SELF), np.zeros_like(x)
        term, result = b.duplicate(), np.zeros(len(self._free))
        for weight, factor in terms:
            if factor and weight > 0:
                factor.apply(b, term)
                result += weight * term.array_r
        y[self._free] = result
        return y

    def release(self) -> None:
        """No more matrices will be asked for."""
        del self._stiffness, self._mass, self._places


class _ShiftedSolves:
    """Σ w_j (K + σ_j M)⁻¹, with positive weights fitted so that Σ w_j / (λ + σ_j) ≈ 1 / (symbol(λ) + shift)."""

    def __init__(self, cells: Cells, symbol: Symbol) -> None:
        self._symbol, self._fitted = symbol, (math.nan, np.empty(0))
        self._pencil = pencil = Pencil(cells)
        lowest, highest = pencil.lowest, pencil.highest
        self._spectrum = np.geomspace(lowest, 2 * highest, 200)
        count = math.ceil(math.log(highest / lowest) / math.log(_SPACING)) + 1
        count += count % 2  # so that two ranks get equal shares
        self._shifts = np.geomspace(lowest / 2, highest, count)
        is_steep = symbol(np.array(4.0 * lowest)) > 2 * symbol(np.array(1.0 * lowest))
        if is_steep and (cells.dim == 3 or cells.fixed[cells.boundary[0].dofs].all()) and cells.fixed.any():
            self._shifts[0] = 0.0
        both = pencil.weighted(1, 1j)  # K and M on one pattern
        pencil.release()
        self._factors = {
            j: pencil.factorised(both.real + self._shifts[j] * both.imag, is_local=j >= max(count - 2, 1))
            for j in range(cells.comm.rank, count, cells.comm.size)
        }

    def _weights(self, shift: float) -> np.ndarray:
        from scipy.optimize import nnls

        if self._fitted[0] != shift:
            terms = (self._symbol(self._spectrum) + shift)[:, None] / (self._spectrum[:, None] + self._shifts)
            scales = terms.max(axis=0)
            self._fitted = shift, nnls(terms / scales, np.ones(len(terms)))[0] / scales
        return self._fitted[1]

    def __call__(self, x: np.ndarray, shift: float) -> np.ndarray:
        weights = self._weights(shift)
        return self._pencil.solved(x, [(weights[j], factor) for j, factor in self._factors.items()])


def _petsc(matrix: sparse.csr_array) -> PETSc.Mat:
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    return PETSc.Mat().createAIJWithArrays(matrix.shape, csr, comm=PETSc.COMM_SELF)


def _factorised(matrix: PETSc.Mat, dim: int, is_local: bool) -> PETSc.PC:
    """Factors in the given order. If the inverse `is_local`, fading within a few cells, little fill is needed."""
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(matrix)
    if dim == 3 and not is_local and matrix.getSize()[0] > _MOST_FACTORISED:
        pc.setType(PETSc.PC.Type.GAMG)
    elif is_local or dim == 1 or matrix.getSize()[0] < 80_000:
        pc.setType(PETSc.PC.Type.ICC if is_local else PETSc.PC.Type.LU)  # PETSc's LU is faster than its Cholesky
        pc.setFactorOrdering("natural")
        pc.setFactorLevels(2 if dim < 3 else 1)
        pc.setFactorPivot(zeropivot=1e-300)
    else:
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        pc.setType(PETSc.PC.Type.CHOLESKY)
        pc.setFactorSolverType("mumps")
    pc.setUp()
    return pc
