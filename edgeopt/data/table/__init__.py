"""Named columns of cells, whatever the file format."""
