"""Check-ups: finding them among the steps of a test, and what they measure."""
