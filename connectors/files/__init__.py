"""Cycler and EIS files."""
