"""Solving a case into a folder, resuming it, and opening it again."""
