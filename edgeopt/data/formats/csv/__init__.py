"""Delimited text: CSV, TSV and the logs of data loggers."""
