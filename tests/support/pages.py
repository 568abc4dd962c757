"""An HTML page as a browser would read it."""

from html.parser import HTMLParser


def number(cell):
    return float(cell.replace(",", "").removesuffix("%"))


class Page(HTMLParser):
    """`tables` and `words` are by section; the opening is the section ""."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.drawn = set(), [], []
        self.tables, self.words, self._section, self._open = {}, {"": ""}, "", None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes
        self._open = tag
        if tag == "table":
            self.tables.setdefault(self._section, []).append([])
        elif tag == "tr":
            self.tables[self._section][-1].append([])
        elif tag in ("td", "th"):
            self.tables[self._section][-1][-1].append("")

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, data):
        if self._open == "h2":
            self._section, self.words[data] = data, ""
        elif self._open in ("td", "th"):
            self.tables[self._section][-1][-1][-1] += data
        elif self._open == "text":
            self.drawn.append(data)
        elif self._open in ("h1", "p", "dt", "dd"):
            self.words[self._section] += data + " "

    def rows(self, section, number=-1):
        header, *rows = self.tables[section][number]
        return [dict(zip(header, row, strict=True)) for row in rows]
