"""Pictures. They are drawn on one rank, from fields that hold the whole domain."""

from .runs import draw_field, draw_run, draw_run_safely, show_run

__all__ = ["draw_field", "draw_run", "draw_run_safely", "show_run"]
