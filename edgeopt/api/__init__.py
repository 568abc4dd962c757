"""The Python API. Import its names from `edgeopt` itself."""
