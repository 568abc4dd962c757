"""What is minimised: losses, penalties, constraints, and the nodes' local costs."""
