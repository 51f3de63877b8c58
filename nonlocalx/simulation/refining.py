"""Refining a steady problem's mesh until the estimated error is under a tolerance."""

import logging
import math
from functools import partial
from time import perf_counter
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from nonlocalx.core import checks
from nonlocalx.core.errors import InputError, SolveError, held_notices, log
from nonlocalx.core.parallel import from_root, on_root
from nonlocalx.meshes.field import Field
from nonlocalx.meshes.periodic import Periodic
from nonlocalx.meshes.refinement import collected, shared_out, split
from nonlocalx.meshes.tags import ORIGINS
from nonlocalx.solvers.equation import Equation
from nonlocalx.solvers.stepping.loop import Time

from .estimate import estimated, solutions, solved_from
from .features import Features, resolving
from .marking import improved
from .memory import bytes_needed, memory_at_hand
from .outputs import Output
from .simulation import Simulation

_AIM = 0.95  # of the tolerance, so that the last level seldom just misses it
_SHARE = 0.03  # of the tolerance, that the compression of an operator may take
_FIRST_NODES = (16, 40, 100)  # in 1D, 2D and 3D; on fewer, two meshes can agree by chance
_NODES_PER_MODE = 8
_GROWTH = 4  # of the unknowns from one level to the next, if the error is evenly spread
_EFFICIENCY = (0.3, 1.3)  # bounds on the part of a predicted gain, in digits, that is expected to come true
_MOST_LEVELS = 80
_WORTH_STOPPING = 5e8  # bytes of a solve beyond which a tolerance that is out of reach is not pursued
_ROUGH = 0.03  # the accuracy to which data are resolved for an estimate alone


def checked_accuracy(equation: Equation, time: Time | None, tolerance: Any, estimate: Any) -> tuple[float | None, bool]:
    """`domain.tolerance`, and whether the error is to be estimated."""
    if tolerance is not None:
        tolerance = checks.number("domain.tolerance", tolerance, above=0, below=1)
    if not (checks.flag("domain.estimate", estimate or False) or tolerance):
        return None, False
    key = "domain.tolerance" if tolerance else "domain.estimate"
    if time is not None:
        raise InputError(f"{key} is for steady problems and eigenproblems; with [time], remove it and use converge")
    if equation.operator and (other := equation.operator.uncalibrated_key):
        raise InputError(f"{key}: the estimate is not calibrated for model.{other}; remove it and use converge")
    return tolerance, True


class Refinement:
    """Solves one equation on ever better meshes. Rank 0 holds the latest of them whole."""

    def __init__(
        self,
        equation: Equation,
        mesh: Mesh,
        output: Output,
        tolerance: float | None,
        *,
        degree: int,
        periodic: Periodic,
    ) -> None:
        """Without a tolerance, the error is only estimated."""
        self._key = "domain.tolerance" if tolerance else "domain.estimate"
        if not mesh.ufl_cell().is_simplex or mesh.geometry.cmaps[0].degree > 1:
            raise InputError(f"{self._key} needs straight simplices; change domain.cell, or read with triangles=True")
        sources = equation.source if isinstance(equation.source, list) else [equation.source]
        is_rough = mesh.topology.dim > 1 or (equation.operator and (equation.operator.s or 0) <= 0.5)
        if is_rough and any(getattr(each, "point_sources", None) for each in sources):
            raise InputError(
                f"{self._key}: a point source may give u an infinite energy here; remove it and use converge"
            )
        self._start, self._comm, self._dim = perf_counter(), mesh.comm, mesh.topology.dim
        self._equation, self._rougher = (
            equation.within(_SHARE * tolerance, self._dim, may_loosen=each) if tolerance else equation
            for each in (False, True)
        )
        self._mesh, self._output, self._tolerance = mesh, output, tolerance
        self._degree, self._periodic = checks.integer("domain.degree", degree), periodic
        with held_notices():  # those that still hold come again from the best level
            self._features = Features(equation, mesh)
        self._levels: list[dict[str, float]] = []
        self._counts = {"newton_iterations": 0, "linear_iterations": 0}
        self._best: Simulation | None = None
        self._notices: list[logging.LogRecord] = []
        """From the set-up of the best level."""
        self._remarks: list[logging.LogRecord] = []
        """From the solves of all levels."""

    def solved(self) -> Simulation:
        """The last level. If the tolerance is out of reach, the best, whose `shortfall` says why."""
        whole = collected(self._mesh)
        whole = on_root(self._comm, lambda: self._first(whole))
        try:
            if self._tolerance:
                self._refine(whole, self._tolerance)
            else:
                self._level(self._mesh, whole, None)
        except (InputError, SolveError, MemoryError) as error:
            if self._best is None:
                raise
            why = str(error).removeprefix(f"{self._key}: ") or "the memory has run out"
            self._best.shortfall = (
                f"domain.tolerance = {self._tolerance:g} was not reached; the best result has an estimated error of "
                f"{self._best.accuracy['error_estimate']:.3g}. Beyond it, {why}"
            )
        best = self._best
        assert best
        for record in {each.getMessage(): each for each in self._notices + self._remarks}.values():
            log.handle(record)
        best.accuracy["levels"] = self._levels
        best.earlier = {key: count - getattr(best.solver, key) for key, count in self._counts.items()}
        best.seconds["solve"] = perf_counter() - self._start - best.seconds["setup"]
        return best

    def _first(self, whole: Mesh) -> Mesh:
        least = _FIRST_NODES[self._dim - 1] + _NODES_PER_MODE * max(self._equation.mode_count - 1, 0)
        while self._tolerance and _vertices(whole) < least:
            whole = split(whole)[0]
        for feature in self._features.data:
            resolved = resolving(whole, feature, self._tolerance or _ROUGH)
            while self._periodic and _vertices(whole) < _vertices(resolved):  # its opposite sides must stay alike
                whole = split(whole)[0]
                resolved = resolving(whole, feature, self._tolerance or _ROUGH)
                self._require_room(_vertices(whole), MPI.COMM_SELF)
            whole = resolved
        return whole

    def _refine(self, whole: Mesh | None, tolerance: float) -> None:
        order, efficiency, earlier, step = self._degree, 1.0, None, 1.0
        for _ in range(_MOST_LEVELS):
            error, squares, earlier = self._level(shared_out(self._comm, whole), whole, earlier)
            if error <= tolerance:
                return
            self._require_reachable(error, tolerance)
            if len(self._levels) > 1:
                gain = math.log(self._levels[-2]["error_estimate"] / error)
                efficiency = float(np.clip(gain / math.log(step), *_EFFICIENCY))
            digits = math.log(error / (_AIM * tolerance)) / efficiency
            step = math.exp(_first_step(digits, order * math.log(min(_GROWTH ** (1 / self._dim), 2))))
            whole = on_root(self._comm, partial(self._next, whole, squares, step))
        raise SolveError(f"{_MOST_LEVELS} levels bring too little; the solution may have no finite energy")

    def _next(self, whole: Mesh, squares: np.ndarray, step: float) -> Mesh:
        return split(whole)[0] if self._periodic else improved(whole, squares, step, self._degree)

    def _level(self, mesh: Mesh, whole: Mesh | None, earlier: Field | None) -> tuple[float, Any, Field]:
        """Solve and estimate. Return the estimate, its parts, and the finer solution as the next start."""
        self._require_room(from_root(self._comm, lambda: _vertices(whole)), self._comm)
        with held_notices() as notices:
            coarse = self._simulation(self._equation, self._output, mesh)
        coarse.is_reviewed = not self._tolerance  # its doubts are about the mesh, which the estimate settles
        with held_notices() as remarks:
            solved_from(coarse, earlier)
        self._remarks += remarks
        coefficients = [] if self._periodic and self._dim > 1 else self._features.coefficients
        with held_notices():
            estimate = estimated(coarse, whole, coefficients, partial(self._simulation, self._rougher, Output()))
        for key in self._counts:
            self._counts[key] += coarse.counts()[key] + estimate.reference.counts()[key]
        if not math.isfinite(error := estimate.relative):
            raise SolveError("the solution's energy is not finite in double precision; scale the problem")
        self._levels.append({"dofs": coarse.size, "error_estimate": error})
        if self._comm.rank == 0 and self._tolerance:
            log.info(f"level {len(self._levels)}: {coarse.size:,} unknowns, estimated error {error:.3g}")
        if self._best is None or error < self._best.accuracy["error_estimate"]:
            self._best, self._notices, coarse.accuracy = coarse, notices, {"error_estimate": error}
        return error, estimate.squares, solutions(estimate.reference)

    def _simulation(self, equation: Equation, output: Output, mesh: Mesh) -> Simulation:
        if mesh is not self._mesh:
            ORIGINS[mesh] = self._mesh
        return Simulation(equation, mesh, None, output, degree=self._degree, periodic=self._periodic)

    def _reference_size(self, vertices: float) -> float:
        return vertices * (2 * self._degree) ** self._dim * math.prod(self._equation.shape)

    def _require_room(self, vertices: float, comm: MPI.Comm) -> None:
        needed, free = self._bytes(self._reference_size(vertices)), memory_at_hand(comm)
        if needed > free:
            raise InputError(
                f"{self._key}: the estimate's finer mesh needs about {needed / 1e9:.3g} GB of memory, and "
                f"{free / 1e9:.3g} GB are at hand; ask for less accuracy, or start from a coarser mesh"
            )

    def _bytes(self, unknowns: float) -> float:
        """The level itself and the best before it are in memory too."""
        return (1 + 2 / 2**self._dim) * bytes_needed(self._equation, self._dim, self._degree, unknowns, self._periodic)

    def _require_reachable(self, error: float, tolerance: float) -> None:
        """Give up once it is plain that even the best rate would overrun the memory."""
        used = self._bytes(self._levels[-1]["dofs"] * 2**self._dim)
        rate = (self._degree + bool(self._equation.operator)) / self._dim
        if used > _WORTH_STOPPING and error * (used / (free := memory_at_hand(self._comm))) ** rate > tolerance:
            likely = error * min(used / free, 1) ** (self._degree / self._dim)
            raise SolveError(f"{free / 1e9:.3g} GB of memory would allow about {likely:.1g}; ask for no less")


def _first_step(distance: float, longest: float) -> float:
    """The last steps cost most, and so are the longest. A step may be a little longer, to spare a very short one."""
    steps = max(math.ceil(distance / longest - 0.25), 1)
    return distance - (steps - 1) * longest


def _vertices(whole: Mesh) -> int:
    return whole.topology.index_map(0).size_global
