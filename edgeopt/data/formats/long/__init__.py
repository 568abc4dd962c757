"""Logs that have a row for each reading: long tables, MQTT topics and InfluxDB."""
