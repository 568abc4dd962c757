"""The mathematics: numpy alone, with no I/O and no clock."""
