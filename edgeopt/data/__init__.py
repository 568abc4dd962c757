"""Read delimited text and LIBSVM files into arrays. docs/data.md gives the rules."""

from edgeopt.data.dataset import MAX_FEATURES, MAX_LEVELS, Columns, Dataset, Table
from edgeopt.data.read import read_features, read_training
from edgeopt.data.text import read_text

__all__ = [
    "MAX_FEATURES",
    "MAX_LEVELS",
    "Columns",
    "Dataset",
    "Table",
    "read_features",
    "read_text",
    "read_training",
]
