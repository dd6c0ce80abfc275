"""Curves: screening them, and reading them at chosen points."""
