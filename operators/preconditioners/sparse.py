"""Preconditioners from a sparse matrix: a factorisation, geometric multigrid and algebraic multigrid."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from nonlocalx.core.parallel import anywhere
from nonlocalx.forms.assembly import OnArrays, diagonal

from .base import SAME, Preconditioner
from .multigrid import Multigrid, grid_indices

# Unknowns in 1D, 2D and 3D up to which a factorisation beats geometric multigrid; beats algebraic multigrid; beats it
# where that is slow or the matrix stays the same; fits; and is quicker by PETSc's own code than by MUMPS.
_BEATS_GEOMETRIC = (np.inf, 3_000, 1_500)
_BEATS_ALGEBRAIC = (np.inf, 15_000, 5_000)
_IS_AFFORDABLE = (np.inf, 300_000, 10_000)
_FITS = (np.inf, 2_000_000, 150_000)
_BEATS_MUMPS = (np.inf, 15_000, 1_500)
_LASTING = 4  # solves with one matrix, after which it is taken to stay
_GAMG = {
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_threshold": 0.02,  # so that aggregates follow the strong direction of stretched cells
    "pc_gamg_threshold_scale": 0.5,
    "pc_gamg_esteig_ksp_max_it": 5,
    "pc_gamg_coarse_eq_limit": 1000,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


def sparse_preconditioners(
    matrix: PETSc.Mat, V: fem.FunctionSpace, fixed: np.ndarray, definite: bool
) -> list[Preconditioner]:
    """In the order in which they are tried. Multigrid can stall on coefficients of enormous contrast."""
    direct = Direct(matrix, V, definite=definite)
    if direct.is_cheap or V.value_shape or PETSc.Options().hasName("pc_type"):
        return [direct]
    fallback = [direct] if fits_factors(V) else []
    if (grid := grid_indices(V)) is not None:
        return [Multigrid(matrix, grid, fixed), *fallback]
    if _is_within(V, _BEATS_ALGEBRAIC):
        return [direct]
    return [Algebraic(matrix, is_optional=_is_within(V, _IS_AFFORDABLE)), *fallback]


def fits_factors(V: fem.FunctionSpace) -> bool:
    return _is_within(V, _FITS)


def aggregations(matrix: PETSc.Mat) -> list[PETSc.Mat]:
    """The prolongations of `Algebraic`, starting with the finest."""
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(matrix)
    Algebraic(matrix, is_optional=False).attach(pc)
    pc.setFromOptions()
    pc.setUp()
    found = [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
    pc.destroy()
    return found


def _is_within(V: fem.FunctionSpace, limits: tuple[float, ...]) -> bool:
    return V.dofmap.index_map.size_global <= limits[V.mesh.topology.dim - 1]


class Direct(Preconditioner):
    """PETSc renews the factors when the matrix has changed, unless it is told to keep them."""

    def __init__(self, matrix: PETSc.Mat, V: fem.FunctionSpace, *, definite: bool) -> None:
        self._V, self._definite, self._arrays = V, definite, OnArrays(matrix)
        self.is_cheap = _is_within(V, _BEATS_GEOMETRIC)

    def attach(self, pc: PETSc.PC) -> None:
        V, dim, self._pc = self._V, self._V.mesh.topology.dim, pc
        pc.setType("cholesky" if self._definite and dim > 1 else "lu")
        # PETSc's own factorisation does not pivot, and the equations of several unknowns may come in any order.
        if V.mesh.comm.size == 1 and _is_within(V, _BEATS_MUMPS) and not V.value_shape:
            pc.setFactorOrdering("rcm" if dim == 1 else "nd")
            pc.setFactorPivot(zeropivot=1e-300)
        else:
            pc.setFactorSolverType("mumps")

    def apply(self, b: np.ndarray) -> np.ndarray:
        """The result is not finite if the matrix is singular."""
        return self._arrays(self._pc.apply, b)


class Algebraic(Preconditioner):
    """PETSc's smoothed aggregation. If it `is_optional`, factors take over once it is slow or the matrix stays."""

    def __init__(self, matrix: PETSc.Mat, *, is_optional: bool) -> None:
        self._matrix, self._is_optional = matrix, is_optional
        self._diagonal, self._repeats = np.zeros(1), 0
        if is_optional:
            self.patience = 10

    def attach(self, pc: PETSc.PC) -> None:
        pc.setOptionsPrefix("nonlocalx_")
        pc.setType(PETSc.PC.Type.GAMG)
        for name, value in _GAMG.items():
            PETSc.Options("nonlocalx_")[name] = value

    def suits(self) -> bool:
        """The matrix is known by its diagonal, since it may be assembled anew to the same entries."""
        if self._is_optional and self._repeats <= _LASTING:
            before, self._diagonal = self._diagonal, diagonal(self._matrix)
            has_changed = anywhere(
                self._matrix.comm.tompi4py(), (abs(self._diagonal - before) > SAME * abs(before)).any()
            )
            self._repeats = 1 if has_changed else self._repeats + 1
        return self._repeats <= _LASTING
