"""Recorded cells in; a definition and its report out."""

from selection_offline.selector import Selection, select

__all__ = ["Selection", "select"]
