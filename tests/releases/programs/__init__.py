"""Scripts that both a release and today's code run, in an empty folder. They use documented names alone.

They print no message's text, since wording is internal. Today's code may print more than a release, so use
a name that the first release lacks under `if hasattr(...)`.
"""
