"""Job files: their keys, reading and writing them, and turning one into a fleet that can run."""
