"""The transport: the interface that a node needs of a network, its MQTT implementation, and a local broker."""
