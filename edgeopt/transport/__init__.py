"""How messages travel: the port that a node needs, MQTT behind it, and a broker to start."""
