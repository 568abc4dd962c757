"""Other frameworks, each in a venv and a process of its own. They are installed and run, never shipped."""
