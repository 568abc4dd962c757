"""The soak test: random fleets, jobs and faults, checked against invariants."""
