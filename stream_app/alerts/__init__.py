"""Alert rules, and the persistence and hysteresis that they share."""
