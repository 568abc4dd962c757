"""The network model: the graph, its mixing weights, injected faults and idling."""
