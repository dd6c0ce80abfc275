"""The parts of a prediction: reference curves, the two-point feature, its models and the measured fade."""
