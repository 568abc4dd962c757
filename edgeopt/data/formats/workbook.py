"""A streaming parser of the XML inside an Excel .xlsx file, which yields a sheet's rows as text."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from xml.parsers import expat
from zipfile import ZipFile

from edgeopt.data.dataset import Mark
from edgeopt.data.limits import MAX_LINE
from edgeopt.data.table.numbers import written

_DATE_FORMATS = {*range(14, 23), *range(27, 37), *range(45, 48), *range(50, 59)}  # built into the standard
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^\]]*\]|general', re.IGNORECASE)
_MAX_ROWS, _MAX_COLUMNS = 1 << 20, 1 << 14  # of a sheet, by the standard

_Element = tuple[str, dict[str, str], str, str]  # its name, attributes and text, and its parent's name


class Workbook:
    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        parts = {a["Id"]: a for name, a, _, _ in self._elements("xl/_rels/workbook.xml.rels") if "Id" in a}
        self.sheets: dict[str, str] = {}  # name -> part
        self.hidden: set[str] = set()
        self._epoch = datetime(1899, 12, 30)
        for name, attributes, _, _ in self._elements("xl/workbook.xml"):
            if name == "workbookPr" and attributes.get("date1904") in ("1", "true"):
                self._epoch = datetime(1904, 1, 1)
            if name == "sheet":
                part = parts[next(value for key, value in attributes.items() if key.endswith(":id"))]
                self.sheets[attributes["name"]] = _path(part["Target"])
                if attributes.get("state", "visible") != "visible":
                    self.hidden.add(attributes["name"])
        kinds = {part["Type"].rpartition("/")[2]: _path(part["Target"]) for part in parts.values()}
        self._strings = list(self._shared_strings(kinds["sharedStrings"])) if "sharedStrings" in kinds else []
        self._dated = self._date_styles(kinds["styles"]) if "styles" in kinds else set()

    def rows(self, sheet: str, mark: Mark | None) -> Iterator[list[str]]:
        """Yield every row from the first, each up to its last cell that holds anything."""
        row: list[str] = []
        done = column = 0
        value, formula = "", False
        for name, attributes, text, parent in self._elements(self.sheets[sheet]):
            if name == "v" or (name == "t" and parent != "rPh"):
                value += text
            elif name == "f":
                formula = True
            elif name == "c":
                column = _column(attributes["r"]) if "r" in attributes else column + 1
                if formula and not value and attributes.get("t") != "str":
                    value, attributes = "=(a formula that was never calculated)", {"t": "str"}
                if value:
                    row += [""] * (column - len(row))
                    row[column - 1] = self._cell(value, attributes, mark)
                value, formula = "", False
            elif name == "row":
                number = int(attributes.get("r", done + 1))
                if not done < number <= _MAX_ROWS:
                    raise ValueError("rows out of order")
                yield from ([] for _ in range(number - done - 1))
                yield row
                row, done, column = [], number, 0

    def _cell(self, value: str, attributes: dict[str, str], mark: Mark | None) -> str:
        kind = attributes.get("t", "n")
        if kind == "s":
            return self._strings[int(value)]
        if kind == "b":
            return str(value in ("1", "true"))
        if kind != "n":
            return value
        number = float(value)
        # A date is stored as a number of days, which must not pass for a measurement.
        if attributes.get("s", "0") in self._dated and 0 <= number < 2_900_000:
            return str(self._epoch + timedelta(seconds=round(number * 86_400))).removesuffix(" 00:00:00")
        return written(number, mark)

    def _shared_strings(self, part: str) -> Iterator[str]:
        runs: list[str] = []
        for name, _, text, parent in self._elements(part):
            if name == "t" and parent != "rPh":  # rPh holds a pronunciation
                runs.append(text)
            elif name == "si":
                yield "".join(runs)
                runs = []

    def _date_styles(self, part: str) -> set[str]:
        dated, formats = dict.fromkeys(map(str, _DATE_FORMATS), True), []
        for name, attributes, _, parent in self._elements(part):
            if name == "numFmt" and parent == "numFmts":
                code = _LITERAL.sub("", attributes["formatCode"]).lower()
                dated[attributes["numFmtId"]] = bool(re.search("[dmyhs]", code)) and "#" not in code
            elif name == "xf" and parent == "cellXfs":
                formats.append(attributes.get("numFmtId", "0"))
        return {str(style) for style, number in enumerate(formats) if dated.get(number)}

    def _elements(self, part: str) -> Iterator[_Element]:
        """Yield each element as it ends. No tree is built, so a sheet is never held whole."""
        opened: list[tuple[str, dict[str, str]]] = [("", {})]
        ended: list[_Element] = []
        texts: list[str] = []

        def start(name: str, attributes: dict[str, str]) -> None:
            opened.append((name.rpartition(":")[2], attributes))
            texts.clear()

        def end(_: str) -> None:
            ended.append((*opened.pop(), "".join(texts), opened[-1][0]))
            texts.clear()

        def refuse(*_: object) -> None:
            raise ValueError("entities could unpack to any size")

        parser, quiet = expat.ParserCreate(), 0
        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = texts.append, refuse
        with self._archive.open(part) as stream:
            while block := stream.read(1 << 16):
                parser.Parse(block)
                if (quiet := 0 if ended else quiet + len(block)) > MAX_LINE:
                    raise ValueError("an element without end")
                yield from ended
                ended.clear()
        parser.Parse(b"", True)
        yield from ended


def _path(target: str) -> str:
    return target[1:] if target.startswith("/") else f"xl/{target}"


def _column(reference: str) -> int:
    """Return 1 for "A7", and 27 for "AA7"."""
    number = 0
    for letter in reference.rstrip("0123456789")[:4]:
        number = 26 * number + ord(letter) - 64
    if not 0 < number <= _MAX_COLUMNS:
        raise ValueError("no such column")
    return number
