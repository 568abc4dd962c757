"""Relaxed ADMM, and its local step."""
