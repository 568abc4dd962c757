"""The part that runs on a device, as root, for as long as one ssh session lasts.

It is sent with each session and runs from memory. It needs only Python's standard library, and imports its
own modules relatively, since nothing else of edgeopt is there yet.
"""
