"""The stopping rule: whether the fleet has reached the pooled fit."""
