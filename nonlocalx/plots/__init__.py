"""Pictures. They are drawn on one rank, from fields that hold the whole domain."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .runs import draw_field, draw_run, draw_run_safely, show_run

__all__ = ["draw_field", "draw_run", "draw_run_safely", "show_run"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that a child that draws can be started before DOLFINx loads."""
    if name not in __all__:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(".runs", __name__), name)
