"""A data file as lines, whatever its format."""

import re
from pathlib import Path

from edgeopt.data.text import read_text
from edgeopt.errors import InputError

_OTHER_FORMATS = {
    "JSON": re.compile(r'\s*(\{\s*["}]|\[\s*[\[{]|\[[-\d.,\s]+\]\s*\n)'),
    "XML or HTML": re.compile(r"\s*<(\?xml|!doctype|html|table)", re.IGNORECASE),
}


class Source:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        self.cut_short = 0  # the number of rows lost at the end of the file
        text = read_text(path)
        for name, start in _OTHER_FORMATS.items():
            if start.match(text):
                raise InputError(f"{path} holds {name}, which edgeopt does not read. Save it as CSV.")
        self.lines = text.split("\n")
        if "\0" in text:
            self._drop_padding()
        if not any(line.strip(" \t,;").strip() for line in self.lines):
            raise InputError(f"{path} is empty. Export or copy it again.")
        self.last_line = next(n for n in range(len(self.lines), 0, -1) if self.lines[n - 1].strip())

    def warn(self, line: int, message: str) -> None:
        self.warnings.append(f"{self.path}, line {line}: {message}")

    def skip_last_line(self) -> None:
        self.cut_short += 1
        self.warn(self.last_line, "the last line is cut short, and was skipped.")

    def _drop_padding(self) -> None:
        """A power cut leaves NULs where the data was to go, perhaps in the middle of a number."""
        self.lines = [line.lstrip("\0") for line in self.lines]
        self.last_line = max((n for n, line in enumerate(self.lines, 1) if line.strip()), default=1)
        if self.lines[self.last_line - 1].endswith("\0"):
            self.skip_last_line()
            del self.lines[self.last_line - 1 :]
