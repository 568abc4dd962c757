"""The sections of report.html. Each is a function that returns HTML."""
