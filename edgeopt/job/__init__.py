"""Job files: their schema, reading and validating them, and preparing a job to run."""
