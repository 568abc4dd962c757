"""A solver, joined to messages: exchanges with neighbours, fleet-wide sums, and their repair."""
