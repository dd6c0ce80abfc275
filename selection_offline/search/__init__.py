"""Choosing the pair, the form of the feature and the model."""
