"""Samples in; steps, cycles and curves out."""
