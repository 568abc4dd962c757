"""A run's output files: the model, the result, the curves and the report."""
