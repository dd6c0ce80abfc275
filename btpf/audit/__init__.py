"""Checks of the results against the samples, by physics and bookkeeping alone. They change no reading."""
