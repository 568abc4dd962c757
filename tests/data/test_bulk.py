"""The fast path for plain rows gives what the careful reader gives."""

import random
from unittest.mock import patch

import numpy as np
import pytest

from edgeopt.data import ReadOptions, read_training
from edgeopt.data.formats.csv.bulk import Bulk
from edgeopt.errors import InputError

COLUMNS = [
    lambda r, n: f"{r.gauss(0, 9):.2f}",
    lambda r, n: f"{r.gauss(0, 9):.2f}",
    lambda r, n: f"{r.uniform(1, 99):.3f}",  # which never shows its decimal mark
    lambda r, n: f"{r.gauss(0, 9):.4e}",
    lambda r, n: str(r.randrange(-5, 1000)),
    lambda r, n: str(r.randrange(2)),
    lambda r, n: f"2024-03-01T00:{n % 60:02}:00.5",
    lambda r, n: r.choice(["hall", "shed", ""]),
]
ODD_CELLS = [
    *[
        "",
        " ",
        "nan",
        "+nan",
        "-NaN",
        "inf",
        "1e999",
        "NA",
        "None",
        "--",
        "1_0",
        "0x1",
        "١",
        " 7 ",
        "1.000",
        "2.5",
    ],
    *[
        "2,5",
        "1,234",
        "-200",
        "1e3",
        '"3"',
        '"',
        "#",
        "Total",
        "min",
        "4\0",
        "5 W",
        "−3",
        "1.",
        "+.5",
        "\x1c2",
        "9" * 20,
    ],
]
ODD_LINES = ["", "  ", "# note", "// note", "Log 7", "boot ok", "1", "\0\0\0"]


def table(r):
    separator, makers = r.choice(",,;\t| "), r.choices(COLUMNS, k=r.randint(1, 4)) + r.choices(COLUMNS[:6])
    names = [*"abcd"[: len(makers) - 1], "y"]
    rows = [[make(r, n) for make in makers] for n in range(r.randint(10, 60))]
    if separator != "," and r.random() < 0.3:
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    for _ in range(r.choice([0, 1, 1, 3])):
        r.choice(rows)[r.randrange(len(names))] = r.choice(ODD_CELLS)
    lines = [(separator + " " * (r.random() < 0.05)).join(row) for row in rows]
    for _ in range(r.choice([0, 0, 1, 2])):
        odd = [
            *ODD_LINES,
            separator.join(names),
            separator.join(names[::-1]),
            lines[0] + separator,
            lines[0][:-4],
        ]
        lines.insert(r.choice([len(lines), r.randrange(len(lines))]), r.choice(odd))
    text = "\n".join(["Log 1"] * (r.random() < 0.2) + [separator.join(names), *lines]) + "\n"
    return text[: len(text) - r.choice([0, 0, 1, 2, 3])]


def outcome(path, options):
    try:
        data = read_training([path], options)
    except InputError as error:
        return str(error)
    (own,) = data.tables
    values = own.rows.tolist(), own.targets.tolist(), own.skipped
    return values, data.features, data.classes, data.left_out, sorted(data.warnings), data.decimal_seen


def compare(path, seeds):
    """Return how many runs of rows the fast path took."""
    parse, taken = Bulk.parse, []

    def counted(self, lines):
        taken.append(parse(self, lines))
        return taken[-1]

    for seed in seeds:
        r = random.Random(seed)
        path.write_text(table(r))
        options = ReadOptions(
            "y",
            features=r.choice([None, None, ["a"]]),
            missing=r.choice([(), (), [-200], ["2.5"]]),
            labels=r.choice([False, False, None]),
            decimal=r.choice([None, None, None, None, ".", ","]),
            categorical=r.choice([(), (), (), ["a"]]),
        )
        with patch("edgeopt.data.formats.csv.reader.chunk_rows", lambda _: 2):
            with patch.object(Bulk, "parse", counted):
                fast = outcome(path, options)
            with patch.object(Bulk, "parse", lambda *_: None):
                assert fast == outcome(path, options), seed
    return sum(columns is not None for columns in taken)


def test_both_paths_give_the_same(tmp_path):
    assert compare(tmp_path / "a.csv", range(60)) > 60


@pytest.mark.slow
def test_both_paths_give_the_same_on_many_tables(tmp_path):
    assert compare(tmp_path / "a.csv", range(60, 500)) > 500


def test_a_long_clean_file_is_read_exactly(tmp_path):
    values = np.random.default_rng(0).normal(size=(9000, 3))
    np.savetxt(tmp_path / "a.csv", values, delimiter=",", header="a,b,y", comments="")
    (own,) = read_training([tmp_path / "a.csv"], ReadOptions("y")).tables
    assert np.array_equal(np.column_stack([own.rows, own.targets]), values)
