"""Read data files into arrays. docs/data.md gives the rules."""

from edgeopt.data.dataset import Dataset, ReadOptions, Table
from edgeopt.data.limits import MAX_FEATURES, MAX_LEVELS
from edgeopt.data.read import read_features, read_training
from edgeopt.data.stream.encoding import read_text

__all__ = [
    "MAX_FEATURES",
    "MAX_LEVELS",
    "Dataset",
    "ReadOptions",
    "Table",
    "read_features",
    "read_text",
    "read_training",
]
