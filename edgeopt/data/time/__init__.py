"""Time series: timestamps, the time grid, lags and the calendar."""
