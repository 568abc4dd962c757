"""Who is in a run: the leader's election, membership views, and the columns that all agree on."""
