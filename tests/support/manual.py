"""The README and docs/, as blocks of code and links."""

import re
import shlex
import textwrap
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(
    r"(?:<!-- run by (?P<by>[^\n]*) -->\n\s*?)?"
    r"(?:^ *```(?P<language>\w*)[^\n]*\n(?P<fenced>.*?)^ *```$"
    r"|(?<=\n\n)(?P<indented>(?= {4}(?:edgeopt|make|pip|python)\b)(?: {4}[^\n]*\n)+))",
    re.DOTALL | re.MULTILINE,
)


@dataclass(frozen=True)
class Block:
    place: str
    language: str
    text: str
    run_by: list[str]

    @property
    def file(self):
        """The name that a first line such as `# job.toml` gives."""
        named = re.match(r"# ([\w.-]+\.(?:toml|log|csv|py))\b", self.text)
        return named and named[1]


def blocks_of(page):
    text = page.read_text(encoding="utf-8")
    return [
        Block(
            place=f"{page.name}, line {len(text[: found.start()].splitlines()) + 1}",
            language="sh" if found["indented"] or found["language"] == "bash" else found["language"],
            text=textwrap.dedent(found["indented"] or found["fenced"]),
            run_by=found["by"].split(", ") if found["by"] else [],
        )
        for found in BLOCK.finditer(text)
    ]


def prose_of(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def links_of(page):
    """The targets of its links and pictures, except those on the web."""
    return [link for link in re.findall(r"\]\(([^)\s]+)\)", prose_of(page)) if "://" not in link]


def anchors_of(page):
    """Its headings, as GitHub names them in links."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def inline_commands(page):
    """Those between backticks, which may hold [options] and PLACEHOLDERS."""
    spans = re.findall(r"`([^`]+)`", prose_of(page))
    return [span for span in spans if re.match(r"(edgeopt\S*|make|python3?)\s", span)]


def commands_in(script):
    """Yield each simple command's words, with the program's folder and any VARIABLE= before it taken off."""
    for line in script.replace("\\\n", " ").splitlines():
        lexer, commands = shlex.shlex(line, posix=True, punctuation_chars=True), [[]]
        lexer.whitespace_split = True
        for word in lexer:
            if not word.strip(lexer.punctuation_chars):
                commands.append([])
            elif commands[-1] or not re.fullmatch(r"\w+=.*|sudo|do|then|time", word):
                commands[-1].append(word)
        yield from ([Path(words[0]).name, *words[1:]] for words in commands if words)
