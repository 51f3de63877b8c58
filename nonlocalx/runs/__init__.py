"""Solving a case into a folder, and resuming it."""
