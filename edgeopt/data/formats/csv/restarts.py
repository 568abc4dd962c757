"""Recognise the title and header that a logger repeats when it restarts, perhaps with the columns reordered."""

import re
from collections.abc import Sequence

from edgeopt.data.formats.csv.fields import filled, split
from edgeopt.data.formats.csv.layout import Layout
from edgeopt.data.table.header import fold

_DIGITS = re.compile(r"\d+")


class Restarts:
    def __init__(self, head: Sequence[str], layout: Layout) -> None:
        self._header = layout.header or []
        self._header_text = head[layout.header_line - 1] if layout.header else None
        self._heading = set(head[: layout.start])
        self._names = [fold(name) for name in self._header[: filled(self._header)]]
        self._initials = {name.strip().lower()[:1] for name in self._header}
        self._movable = not layout.row_names and len(set(self._names)) == len(self._names)
        self._titles = {
            _DIGITS.sub("0", text)
            for text in head[: max(layout.header_line - 1, 0)]
            if any(map(str.isalpha, text)) and filled(split(text, layout.separator)) < len(self._names)
        }
        self._order: list[int] | None = None  # where the latest header has each column, if elsewhere

    @property
    def reordered(self) -> bool:
        return self._order is not None

    def is_heading(self, text: str, fields: list[str]) -> bool:
        """Tell whether the line repeats one above the first row, and follow a header's new order."""
        if text == self._header_text or fields == self._header:
            self._order = None
            return True
        return text in self._heading or self._is_title(text, fields) or self._is_new_header(fields)

    def ends_in_header(self, text: str) -> bool:
        if self._header_text is None or not text.endswith(self._header_text):
            return False
        self._order = None
        return True

    def in_order(self, fields: list[str]) -> list[str]:
        if self._order is None:
            return fields
        return [fields[place] for place in self._order] + fields[len(self._order) :]

    def _is_title(self, text: str, fields: list[str]) -> bool:
        """Tell whether the line repeats a title, ignoring digits: it may hold the time or a boot count."""
        short = bool(self._titles) and filled(fields) < len(self._names)
        return short and _DIGITS.sub("0", text) in self._titles

    def _is_new_header(self, fields: list[str]) -> bool:
        # Comparing first letters rejects nearly every row without the cost of `fold`.
        if not all(field.strip().lower()[:1] in self._initials for field in fields[: len(self._names)]):
            return False
        names = [fold(name) for name in fields[: filled(fields)]]
        if names == self._names:
            self._order = None
        elif self._movable and sorted(names) == sorted(self._names) and any(map(str.isalpha, "".join(names))):
            self._order = [names.index(name) for name in self._names]
        else:
            return False
        return True
