"""From a dataset to rows that a model can learn from."""
