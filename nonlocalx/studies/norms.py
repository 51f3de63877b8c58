"""The error of a solved simulation, against the exact solution or against a finer simulation."""

from dataclasses import replace

import basix
import numpy as np
import ufl
from dolfinx import fem

from nonlocalx.core.parallel import dot, greatest
from nonlocalx.forms.assembly import ScalarForm, assign, dof_points
from nonlocalx.forms.coefficients import evaluated, expanded
from nonlocalx.forms.compiler import in_cells
from nonlocalx.meshes.field import Field
from nonlocalx.operators.fine_space import FineSpace
from nonlocalx.simulation.measures import error_measure
from nonlocalx.simulation.simulation import Simulation
from nonlocalx.solvers.problem import Problem


def against_exact(simulation: Simulation) -> dict[str, float]:
    problem, u = simulation.problem, simulation.function()
    problem.clock.value = simulation.state.t
    operator, is_simplex = problem.equation.operator, problem.mesh.ufl_cell().is_simplex
    errors = _norms(u - problem.exact, problem.V, with_h1=not operator)
    if operator and not operator.is_linear:
        return errors
    if operator and _is_projection(problem):  # then a(e, e) = ∫ f u − ∫ f u_h
        square = ScalarForm(problem.source * (problem.exact - u) * error_measure(problem.V), problem.mesh)()
    elif operator and is_simplex:
        fine = FineSpace(problem.V, problem.fixed)
        error = np.where(fine.fixed, 0, fine.sampler(problem.exact)() - fine.prolonged(simulation.state.u))
        square = dot(problem.comm, error, operator.finer(fine.V, fine.fixed).times(error))
    else:
        return errors
    return errors | {"energy": abs(square) ** 0.5}


def _is_projection(problem: Problem) -> bool:
    """Whether the solution is the exact one's Galerkin projection in the energy of the bare operator."""
    system, term = problem.system, problem.system.operators[0]
    is_bare = system.is_definite and not term.exterior and evaluated(term.weight) == 1
    is_galerkin = problem.boundaries[0].is_closed and problem.equation.needs_simplices
    return is_bare and is_galerkin and not problem.end and not problem.equation.is_manufactured


def against_finer(coarse: Field, fine: Simulation) -> dict[str, float]:
    problem, error = fine.problem, fem.Function(fine.problem.V)
    if problem.equation.shape:
        columns = [coarse.values[f"u_{k}"] for k in range(problem.unknown.count)]
        coarse = replace(coarse, values={"u": np.column_stack(columns)})
    difference = fine.state.u - coarse.sample(dof_points(problem.V))[0].ravel()
    assign(error, difference)
    errors = _norms(error, problem.V, with_h1=not problem.equation.operator)
    if (operator := problem.equation.operator) and operator.is_linear:
        difference[problem.fixed] = 0
        errors["energy"] = dot(problem.comm, difference, problem.discrete(operator).times(difference)) ** 0.5
    return errors


def _norms(error: ufl.core.expr.Expr, V: fem.FunctionSpace, with_h1: bool) -> dict[str, float]:
    mesh, dx = V.mesh, error_measure(V)
    # Between the nodes too: at the nodes the error is often of a higher order.
    lattice = basix.create_lattice(mesh.basix_cell(), 2 * V.ufl_element().degree, basix.LatticeType.equispaced, True)
    values = in_cells(error, mesh, lattice)()
    l2 = ScalarForm(error**2 * dx, mesh)() ** 0.5
    norms = {"l2": l2, "max": greatest(mesh.comm, np.nan_to_num(abs(values)))}
    if with_h1:
        norms["h1"] = (l2**2 + ScalarForm(expanded(ufl.grad(error), mesh) ** 2 * dx, mesh)()) ** 0.5
    return norms
