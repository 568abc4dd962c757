"""`edgeopt deploy`: from an inventory of devices to a running fleet. No Python name here is public."""
