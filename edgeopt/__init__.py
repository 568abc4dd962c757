"""Fit one model across a fleet of small devices, while each keeps its own rows."""

__version__ = "0.1.0"
