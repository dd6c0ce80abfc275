"""Recorded cells in; a definition and its report out."""
