"""Random fleets, jobs and faults, held against what must always be true."""
