"""Polling live cyclers."""
