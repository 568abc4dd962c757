"""What a run leaves behind: the model, the result, the curves and the report."""
