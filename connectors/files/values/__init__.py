"""From the columns of a table to what they mean: SI units, a signed current, a clock, running capacities."""
