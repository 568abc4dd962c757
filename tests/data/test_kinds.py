"""Variations of each kind of fault in a table: codes, words and units in cells, damaged lines and odd headers."""

import json
import random
import re
import tomllib

import numpy as np
import pytest
from support.fleets import design, pooled_fit
from support.world import World

from edgeopt.data import ReadOptions, read_features, read_training
from edgeopt.data.dataset import TimeOptions
from edgeopt.errors import InputError
from edgeopt.node.membership.columns import odd_ones, without_nearly_empty
from edgeopt.protocol.messages import Offer, Schema

VALUES = np.random.default_rng(0).uniform([5, 30, 100], [25, 80, 400], (40, 3)).round(1)
HEADER = "time,temp,hum,y"


def cells():
    return [[f"2024-03-01T{n // 6:02}:{n % 6}0:00", *map(str, row)] for n, row in enumerate(VALUES.tolist())]


def text_of(rows, header=HEADER, separator=","):
    return "".join(separator.join(row) + "\n" for row in [header.split(","), *rows] if row != [""])


@pytest.fixture
def read(tmp_path):
    def read(*texts, target="y", **options):
        paths = [tmp_path / f"{name}.csv" for name in "abc"[: len(texts)]]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        return read_training(paths, ReadOptions(target, **options))

    return read


def assert_all_but(data, *lost):
    (table,) = data.tables
    assert np.column_stack([table.rows, table.targets]).tolist() == np.delete(VALUES, list(lost), 0).tolist()
    assert table.skipped == len(lost)


@pytest.mark.parametrize(
    "codes", [[85], [-127, 85], [99.9], [999, 9999], [6553.5], [-32768], [255], [1234.5]]
)
def test_the_key_in_the_warning_of_a_code_mends_it(read, codes):
    rows = cells()
    for row, code in zip((0, 7, 20, 39), codes * 4, strict=False):
        rows[row][1] = str(code)
    (warning,) = read(text_of(rows), missing=["err"]).warnings
    marks = tomllib.loads(re.search(r"data\.(missing = .*})", warning)[1])["missing"]
    data = read(text_of(rows), missing=marks.pop("default"), missing_by_column=marks)
    assert_all_but(data, 0, 7, 20, 39)
    assert data.warnings == []


def test_a_reading_that_equals_a_code_gets_no_warning(read):
    rows = cells()
    rows[3][2], rows[4][2], rows[5][3] = "85", "99", "255"
    assert read(text_of(rows)).warnings == []


def test_a_mean_over_an_interval_hides_no_code(read):
    rows = cells()
    rows[8][1] = "85"
    assert any('85 in "temp"' in said for said in read(text_of(rows), time=TimeOptions(every=1800)).warnings)


def test_a_rule_for_a_misspelt_column_gets_a_warning(read):
    assert 'Did you mean "temp"' in read(text_of(cells()), valid={"tempp": [0, 1]}).warnings[0]


def test_rules_go_by_the_new_names_and_take_patterns(read):
    rows = cells()
    rows[1][1], rows[2][2] = "-1", "101"
    text = text_of(rows, "time,sensor.temp,sensor.hum,sensor.y")
    data = read(text, rename={"sensor.*": "*"}, missing_by_column={"t*p": [-1]}, valid={"HUM": [0, 100]})
    assert data.features == ["temp", "hum"]
    assert_all_but(data, 1, 2)


@pytest.mark.parametrize(
    "word", ["unknown", "None", "-", "---", "--,-", "—", "***", "#DIV/0!", "\\N", "<NA>"]
)
def test_a_word_for_a_gap_may_fill_many_rows_and_the_first(read, word):
    rows = cells()
    for row in rows[:15]:
        row[1:] = [word] * 3
    assert_all_but(read(text_of(rows, separator=";")), *range(15))
    assert_all_but(read(text_of(rows, "", ";"), target="4"), *range(15))


@pytest.mark.parametrize(
    ("labels", "classes"),
    [("none light heavy", 3), ("+ -", 2), ("- 1", 2), ("on off unavailable unknown", 2), ("0 1 None", 2)],
)
def test_a_word_for_a_gap_may_be_a_label(read, labels, classes):
    text = "a,y\n" + "".join(f"1,{label}\n" for label in labels.split())
    assert len(read(text, labels=None).classes) == classes


def test_all_unknown_words_are_named_at_once(read):
    rows = cells()
    for row, (column, word) in enumerate([(1, "ERR"), (1, "ovf"), (2, "kaputt"), (3, "n/v")] * 2):
        rows[row][column] = word
    with pytest.raises(InputError, match=r'"ERR" and "ovf".*"kaputt".*"n/v".*data\.missing.*bad_rows = 0\.2'):
        read(text_of(rows))
    assert_all_but(read(text_of(rows), bad_rows=0.2), *range(8))


@pytest.mark.parametrize(
    "units", [("°C", " %", " kWh"), (" µg/m³", " hPa", "W"), ("\u00a0km/h", " ppm", " €")]
)
@pytest.mark.parametrize(("mark", "separator"), [(".", ", "), (".", "\t"), (",", ";")])
def test_units_are_taken_off(read, units, mark, separator):
    rows = [
        [t, *(c.replace(".", mark) + unit for c, unit in zip(own, units, strict=True))] for t, *own in cells()
    ]
    rows[4][1], rows[6][3] = "--" + units[0], ""
    assert_all_but(read(text_of(rows, separator=separator), labels=None), 4, 6)


def test_two_units_are_refused(read):
    rows = [[*row[:3], row[3] + " W"] for row in cells()]
    with pytest.raises(InputError, match=r"is in W in .*a\.csv, and in kW"):
        read(text_of(rows), text_of(rows).replace(" W", " kW"))
    rows[9][3] = "1.2 kW"
    with pytest.raises(InputError, match=r'line 11, column "y": "1.2 kW" is in kW, and other cells are in W'):
        read(text_of(rows))


def test_ids_and_labels_keep_their_letters(read):
    data = read("a,room,y\n1,12A,5 V\n2,12B,12 V\n", labels=None)
    assert (data.features, data.classes) == (["a"], ["12 V", "5 V"])


def test_columns_whose_gaps_leave_no_row_go_together(read):
    rows = [[*row, *(str(n) * (n % 3 == k) for k in range(3))] for n, row in enumerate(cells())]
    data = read(text_of(rows, HEADER + ",p,q,r"))
    assert_all_but(data)
    assert data.nearly_empty == ["p", "q", "r"]
    assert len(read(text_of(rows, HEADER + ",p,q,r"), features=["p"]).tables[0].rows) == 14


DAMAGE = [
    lambda line, sep: line[: line.index(sep) + 3],
    lambda line, sep: line[:24] + line,
    lambda line, sep: line[line.index(sep) + 1 :],
    lambda line, sep: re.sub(f"[{sep}][^{sep}]+", "", line, count=1),
    lambda line, sep: line[:21] + "\ufffd§" + line[21:],
    lambda line, sep: line[:21] + "\0\0\0\0" + line[22:],
    lambda line, sep: '"' + line[:9],
    lambda line, sep: "Brownout detected",
    lambda line, sep: line.replace(".", ".1.2.", 1),
]


@pytest.mark.parametrize("seed", range(60))
def test_a_few_damaged_lines_anywhere_cost_only_themselves(read, seed):
    r = random.Random(seed)
    separator = r.choice(",;\t| ")
    end, has_header = separator * r.choice([0, 0, 1, 2]), r.random() < 0.7
    lines = [separator.join(row) + end for row in cells()]
    lost = r.sample([*range(not has_header, 39), 1, 38], 3)
    for row in set(lost):
        lines[row] = r.choice(DAMAGE)(lines[row], separator)
    header = [HEADER.replace(",", separator) + r.choice(["", end])] * has_header
    data = read("\n".join([*header, *lines, ""]), target="y" if has_header else "4")
    assert_all_but(data, *set(lost))
    assert all(f"line {row + 1 + has_header}" in " ".join(data.warnings) for row in lost)
    assert len(read_features(data.tables[0].path, data.features)) == 40


def test_the_share_of_damaged_rows_is_bounded(read):
    rows = cells() * 25
    for row in range(10):
        rows[50 * row + 1] = ["x", "1"]
    assert read(text_of(rows)).tables[0].skipped == 10
    rows[900] = ["t", "1", "2..", "3"]
    with pytest.raises(InputError, match=r"11 damaged rows of 1,000, set data\.bad_rows = 0\.02"):
        read(text_of(rows))


def test_a_last_field_that_most_rows_lack(read):
    rows = [row + ["3.3"] * (n % 5 == 0) for n, row in enumerate(cells())]
    assert_all_but(read(text_of(rows, HEADER + ",volts")))


@pytest.mark.parametrize(
    "text",
    [
        text_of(cells(), "date,time,temp,y,hum"),
        text_of(cells(), "id,time,temp,y,hum"),
        text_of(cells(), "time,temp, °C,y,hum"),
        text_of(cells(), "time,in temp,y,hum", " "),
        text_of(
            [[row[0], *["900"] * (n % 5 == 0), *row[1:]] for n, row in enumerate(cells())], "time,co2,t,y,z"
        ),
    ],
    ids=range(5),
)
def test_rows_that_lack_another_field_than_the_last_are_not_shifted(read, text):
    with pytest.raises(InputError, match="not known which"):
        read(text)


def test_a_row_is_never_the_header(read):
    text = "".join(f"{row[0]} {name} {row[1]} x\n" for row in cells() for name in ("temp", "y"))
    with pytest.raises(InputError, match="It has no header"):
        read(text, target="x")


@pytest.mark.parametrize(
    ("above", "target", "features"),
    [
        (",Air,Air,Soil\ntime,Temp,Hum,Temp", "Soil Temp", ["Air Temp", "Air Hum"]),
        (",Air,Air\ntime,Temp,Temp,y", "y", ["Temp", "Temp_2"]),
        (",In,Out\ntime,Temp,Temp,y", "y", ["In Temp", "Out Temp"]),
        ("time,T,T,y", "y", ["T", "T_2"]),
        (f"{HEADER}\nstring,float,float,float\nTS,degC,%,W\n,Avg,Smp,Tot", "y", ["temp", "hum"]),
    ],
)
def test_makers_headers(read, above, target, features):
    data = read(f"{above}\n{text_of(cells()[:20], '')}{above}\n{text_of(cells()[20:], '')}", target=target)
    assert data.features == features
    assert_all_but(data)
    assert read_features(data.tables[0].path, data.features).tolist() == VALUES[:, :2].tolist()


def test_a_repeated_name_is_excluded_whole(read):
    assert read("a,x,x,y\n1,2,3,4\n", exclude=["x"]).features == ["a"]


def test_nodes_with_damage_and_different_empty_columns_fit_together(tmp_path):
    rows = cells()
    for node in range(3):
        own = [[*row, str(n), str(n * n % 7)] for n, row in enumerate(rows)][node::3]
        for row in own[node:] if node < 2 else ():
            row[4 + node] = ""
        (tmp_path / f"n{node}.csv").write_text(text_of([*own[:5], ["2024", "1"], *own[5:]], HEADER + ",p,q"))
    (tmp_path / "job.toml").write_text('data = { target = "y" }\nmodel = { loss = "squared" }\n')
    outcome = World(tmp_path / "job.toml").run()
    fit = outcome.verdict.fit
    assert (outcome.status, fit.columns.features) == ("converged", ["temp", "hum"])
    expected = design(VALUES[:, :2]) @ pooled_fit(VALUES[:, :2], VALUES[:, 2])
    assert VALUES[:, :2] @ fit.weights + fit.intercept == pytest.approx(expected, abs=1e-3)


def test_a_released_node_is_never_asked_to_leave_a_column_out():
    def offer(features, **more):
        columns = Schema(features=features, target="y", classes=None)
        return Offer.model_validate_json(
            json.dumps({"columns": dict(columns), "rows": 9, "skipped": 0} | more)
        )

    offers = {
        "old": offer(["a", "b"]),
        "new": offer(["a", "b"], nearly_empty=[]),
        "thin": offer(["a"], nearly_empty=["b"]),
    }
    assert list(odd_ones(without_nearly_empty(offers))) == ["thin"]
    offers["old"] = offer(["a"])
    assert odd_ones(without_nearly_empty(offers)) == {}
