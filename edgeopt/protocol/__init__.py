"""What goes over the broker: topics, messages and the wire format. The operator and the nodes share it."""
