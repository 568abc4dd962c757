"""A text file as a stream of lines, of which only the first are held."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, repeat

from edgeopt.data.limits import MAX_LINE
from edgeopt.data.source import NoRowsError, Source
from edgeopt.errors import InputError

_HEAD_LINES = 1000  # not counting blank lines and comments, which may run to pages
_HEAD_SIZE = 2_000_000
_COLOUR = re.compile("\x1b\\[[0-9;]*m")  # in what was captured from a terminal
_STAMP = re.compile(r"^\d\d:\d\d:\d\d\.\d{3} -> ")  # from Arduino's serial monitor
_PADDING = re.compile("\0{3,}")


class Lines:
    """A file's lines, to iterate over once. `head` holds the first ones, for detecting the format and layout."""

    def __init__(self, source: Source, blocks: Iterable[str]) -> None:
        self.source = source
        self.last = 0  # the number of the last line that is not blank, from when that line is reached
        self.unended = False  # that line has no line break
        self._rest = chain.from_iterable(self._runs(blocks))
        self.head: list[str] = []
        count = size = 0
        for line in self._rest:
            self.head.append(line)
            count += bool(line.strip(" \t,;")) and not line.startswith("#")
            size += len(line) + 1
            if count >= _HEAD_LINES or (size > _HEAD_SIZE and (count >= 20 or size > 5 * _HEAD_SIZE)):
                break
        if not any(line.strip(" \t,;").strip() for line in self.head):
            raise NoRowsError(f"{source.path} is empty. Export or copy it again.")

    def __iter__(self) -> Iterator[str]:
        return chain(self.head, self._rest)

    def skip_last(self) -> None:
        self.source.cut_short += 1
        self.source.warn(self.last, "the last line is cut short, and was skipped.")

    def _runs(self, blocks: Iterable[str]) -> Iterator[Iterable[str]]:
        """Yield the lines in runs. Hold one back until another that is not blank follows, so as to know the last."""
        held: list[str] = []
        count = blank = 0
        for lines in self._batches(blocks):
            end = next((n for n in range(len(lines), 0, -1) if lines[n - 1].strip()), 0)
            if end:
                yield from (held, repeat("", blank), lines[: end - 1])
                held, count, blank = [lines[end - 1]], count + blank + end, 0
            blank += len(lines) - end
        self.last = count
        # A power cut leaves NULs where the data was to go, perhaps in the middle of a number.
        if held and held[0].endswith("\0"):
            self.skip_last()
        else:
            yield held

    def _batches(self, blocks: Iterable[str]) -> Iterator[list[str]]:
        rest, count = "", 0
        for block in blocks:
            lines = (rest + block).split("\n")
            if "\0" in block:
                lines = [_PADDING.sub("\0\0", line.lstrip("\0")) for line in lines]
            if "\x1b" in rest or "\x1b" in block:
                lines = [_COLOUR.sub("", line) for line in lines]
            if " -> " in lines[0] or (">" in block and " -> " in block):
                lines = [_STAMP.sub("", line) for line in lines]
            if len(lines[0]) > MAX_LINE:
                raise InputError(
                    f"{self.source.at(count + 1)} is longer than the limit of {MAX_LINE:,} characters. "
                    "Save the data with one row a line."
                )
            rest = lines.pop()
            count += len(lines)
            yield lines
        self.unended = bool(rest.strip()) and not rest.endswith("\x1a")
        yield [rest.removesuffix("\x1a")]  # DOS programs end a file with Ctrl-Z
