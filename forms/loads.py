"""Integrals that are assembled at every step: by a vectorised kernel if they are formulas, and else as forms."""

import ctypes
from collections.abc import Callable

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from nonlocalx.core.parallel import total

from .assembly import Bilinear, ScalarForm, VectorForm, owned
from .compiler import compiled_form, compiled_library
from .evaluation import evaluated
from .internals import scalar_components
from .kernel import kernel
from .terms import cells_measure

type Load = Callable[[], tuple[np.ndarray, float]]


def load(f: Expr, V: fem.FunctionSpace, dx: ufl.Measure, density: Expr | None = None) -> Load:
    """Call it for ∫ f φ_i, or for ∫ f·∇φ_i if f is a flux; and for ∫ density, which is 0 if there is none."""
    return _vectorised(f, V, dx, ufl.zero() if density is None else density) or _as_forms(f, V, dx, density)


def stiffness(tensor: Expr, V: fem.FunctionSpace, dx: ufl.Measure) -> Bilinear:
    """∫ tensor ∇u·∇v. The kernel's work space would grow too large at higher degrees."""
    if V.ufl_element().degree == 1 and (integrate := _kernel(tensor, V, dx, ufl.zero())):
        return lambda matrix: integrate(matrix.data, matrix.indptr, matrix.indices)
    return compiled_form(ufl.dot(tensor * ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * dx, V.mesh)


def _as_forms(f: Expr, V: fem.FunctionSpace, dx: ufl.Measure, density: Expr | None) -> Load:
    v = ufl.TestFunction(V)
    vector = VectorForm(ufl.inner(f, v if f.ufl_shape == v.ufl_shape else ufl.grad(v)) * dx, V)
    integral = None if density is None else ScalarForm(density * dx, V.mesh)
    return lambda: (vector(), integral() if integral else 0.0)


def _vectorised(f: Expr, V: fem.FunctionSpace, dx: ufl.Measure, density: Expr) -> Load | None:
    if not (integrate := _kernel(f, V, dx, density)):
        return None
    result = fem.Function(V)
    array, own, comm = result.x.array, owned(result), V.mesh.comm

    def assemble() -> tuple[np.ndarray, float]:
        array.fill(0)
        integral = integrate(array)
        result.x.scatter_reverse(la.InsertMode.add)
        return own.copy(), total(comm, integral)

    return assemble


def _kernel(f: Expr, V: fem.FunctionSpace, dx: ufl.Measure, density: Expr) -> Callable[..., float] | None:
    """The same sums over the same points as FFCx's; None unless the cells are straight simplices and V is scalar.

    It adds this rank's cells to a vector, or to the three arrays of a matrix, and returns their ∫ density.
    """
    mesh, degree, rank = V.mesh, dx.metadata().get("quadrature_degree"), len(f.ufl_shape)
    is_straight = mesh.ufl_domain().is_piecewise_linear_simplex_domain() and mesh.topology.dim == mesh.geometry.dim
    if not is_straight or V.value_shape or degree is None or dx != cells_measure(V, degree):
        return None
    whole = ufl.as_vector([*(f[index] for index in np.ndindex(f.ufl_shape)), density])
    w, g = next((each for each in extract_type(whole, fem.Function) if rank and each.function_space is V), None), None
    if w is not None:
        whole = ufl.replace(whole, {ufl.grad(w): (g := fem.Constant(mesh, np.zeros(mesh.geometry.dim)))})
    if extract_type(whole, ufl.Coefficient) or mesh.geometry.x.dtype != np.float64:
        return None
    points, weights = map(np.asarray, basix.make_quadrature(mesh.basix_cell(), degree))
    table = V.element.basix_element.tabulate(1, points)[..., 0].transpose(1, 2, 0) * weights[:, None, None]
    sizes = {"points": len(points), "dofs": table.shape[1], "rank": rank}
    found = kernel(scalar_components(whole), ufl.SpatialCoordinate(mesh), g, **sizes)
    if found is None or (library := compiled_library(found[0], mesh.comm)) is None:
        return None
    function, numbers, count = library.load, found[1], mesh.topology.index_map(mesh.topology.dim).size_local
    function.restype, values = ctypes.c_double, np.empty(len(numbers))
    barycentric = np.ascontiguousarray(np.column_stack([1 - points.sum(axis=1), points]))
    tests = np.ascontiguousarray(table[..., 1:] if rank else table[..., :1])
    arrays = [mesh.geometry.dofmaps[0], mesh.geometry.x, V.dofmap.list, barycentric, weights, tests, values]
    arrays += [values if w is None else w.x.array, np.zeros((count * (rank == 2), table.shape[1] ** 2), np.uint8)]
    pointers = (ctypes.c_void_p * (len(arrays) + 3))(*(each.ctypes.data for each in arrays))

    def integrate(*out: np.ndarray) -> float:
        values[:] = [evaluated(each) for each in numbers]
        pointers[len(arrays) : len(arrays) + len(out)] = [each.ctypes.data for each in out]
        return function(count, pointers)

    return integrate
