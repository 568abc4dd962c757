"""One node: its runs, membership and round protocol, and the actor and service that do their I/O."""
