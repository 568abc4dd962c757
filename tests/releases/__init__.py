"""Today's code, held to each release. Only what docs/commands.md calls stable is compared."""

# The commit of each release.
RELEASES = [
    "2361fd2",  # 0.1.0
]
