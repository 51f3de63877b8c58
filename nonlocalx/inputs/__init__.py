"""Reading case files and measured data."""
