"""The fractional operators as users call them."""

from types import SimpleNamespace

from dolfinx import fem
from petsc4py import PETSc

from nonlocalx.core import checks


class FractionalPreconditioner:
    """Approximates the inverse of A + shift·M, where A is `fractional_laplacian(V, s)` and M the mass matrix."""

    def __init__(self, V: fem.FunctionSpace, s: float, *, shift: float = 0.0) -> None:
        from .fractional import fractional_cells
        from .preconditioner import SymbolInverse

        s = checks.number("s", s, above=0, below=1)
        self._inverse = SymbolInverse(fractional_cells(V), lambda eigenvalues: eigenvalues**s)
        self.mat, self.shift = self._inverse.mat, shift

    @property
    def shift(self) -> float:
        """The multiple of the mass matrix."""
        return self._inverse.shift

    @shift.setter
    def shift(self, value: float) -> None:
        self._inverse.shift = checks.number("shift", value, least=0)

    def attach(self, ksp: PETSc.KSP) -> None:
        """Become the preconditioner of `ksp`."""
        ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        ksp.getPC().setPythonContext(SimpleNamespace(apply=self.mat.getPythonContext().mult))
