"""The operator's side of a fleet: giving it a job, following it, and fetching what came of it."""
