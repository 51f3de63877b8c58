"""What a solve returns."""

from os import PathLike
from pathlib import Path
from typing import Any

from dolfinx import fem

from nonlocalx.core.parallel import on_root
from nonlocalx.meshes.field import Field


class Result(fem.Function):
    """The last state, as a DOLFINx function.

    Attributes:
        summary: The figures of `summary.json`.
        history: For each of time, integral, l2_norm, min, max and newton_iterations, its value after every step.
        states: Pairs of a time and a function, if `solve` was given `every` or `times`.
        modes: The eigenfunctions of an eigenvalue problem, with L² norm 1.
        folder: Where the results were written, if they were.
    """

    def __init__(self, u: fem.Function, summary: dict[str, Any], history: dict[str, list[float]]) -> None:
        super().__init__(u.function_space, u.x, name="u")
        self.summary, self.history = summary, history
        self.states: list[tuple[float, fem.Function]] = []
        self.modes: list[fem.Function] = []
        self.folder: Path | None = None

    def __new__(cls, u: fem.Function, *_: object) -> "Result":
        return super().__new__(cls, u.function_space)

    def to_pyvista(self) -> Any:
        """The whole domain as a `pyvista.UnstructuredGrid` with the values in "u", on every rank."""
        return self._field().to_pyvista()

    def plot(self, file: str | PathLike[str]) -> None:
        """Draw the last state into a picture file, such as a PNG, JPEG, PDF or SVG, as its suffix says."""
        from nonlocalx.plots import draw_field

        field = self._field()
        on_root(self.function_space.mesh.comm, lambda: draw_field(field, Path(file)))

    def _field(self) -> Field:
        field = Field.gathered(self)
        field.values.update({f"mode_{k}": Field.gathered(mode).u for k, mode in enumerate(self.modes, start=1)})
        return field
