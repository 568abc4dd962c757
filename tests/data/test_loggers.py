"""Restarts, power cuts and what else a logger or a spreadsheet leaves around the rows."""

import csv
import io
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeopt.data import ReadOptions, read_features, read_training
from edgeopt.errors import InputError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
TABLE = [[1.5, 1200, 1], [-2, 30, 0]]
ONE, TWO = "1.5,1200,1\n", "-2,30,0\n"
FIRST, SECOND = (json.dumps(dict(zip("aby", row, strict=True))) + "\n" for row in TABLE)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("loggers") / "log"

    def read(text, target="y", **columns):
        path.write_bytes(text.encode())
        return read_training([path], ReadOptions(target, **columns))

    return read


def whole(data):
    return np.column_stack([data.tables[0].rows, data.tables[0].targets]).tolist()


SAME = {
    "a header in other letters": f"a,b,y\n{ONE}A, B, Y\n{TWO}",
    "a header in another order": f"a,b,y\n{ONE}y,a,b\n0,-2,30\n",
    "and in the first order again": f"a,b,y\ny,a,b\n1,1.5,1200\na,b,y\n{TWO}",
    "a title with the time": f"Started 10:00\na,b,y\n{ONE}Started 11:30\na,b,y\n{TWO}",
    "a padded title": f"Boot 9,,\na,b,y\n{ONE}Boot 10,,\na,b,y\n{TWO}",
    "one unit for all": f"a,b,y\nkWh,kWh,kWh\n{ONE}{TWO}",
    "slashes for a comment": f"a,b,y\n{ONE}// door open\n{TWO}",
    "several totals": f"n,a,b,y\nx,{ONE}z,{TWO}\nTotal,1,2,3\nMin,1,2,3\nAverage,1,2,3\n",
    "statistics": f"n,a,b,y\nx,{ONE}z,{TWO}min,1,2,3\nmax,1,2,3\n",
    "a person called Max": f"n,a,b,y\nAnn,{ONE}Max,{TWO}",
    "settings called min and max": f"n,a,b,y\nmax,{ONE}max,{TWO}",
    "a serial monitor": f"10:00:00.100 -> a,b,y\n10:00:01.100 -> {ONE}10:00:02.100 -> {TWO}",
    "pasted text": f"a,b,y\u200b\n{ONE}\u200e{TWO}",
    "a mark saved as letters": "ï»¿y,a,b\n1,1.5,1200\n0,-2,30\n",
    "json in a last column": 'a b y more\n1.5 1200 1 {"k":1}\n-2 30 0 {"k":2}\n',
    "json after a time": f"2024-01-01 10:00:00,123 {FIRST}[10:00:01] {SECOND}",
    "json after a time and a topic": f"2024-01-01T10:00:00+0100 a/b {FIRST}1700000000.5 a/b {SECOND}",
    "json after a topic with a space": f"home/Living room {FIRST}home/Living room {SECOND}",
    "json after a topic that starts with two words": f"Living room/air {FIRST}Living room/air {SECOND}",
    "json from Python's logging": f"2024-01-01 10:00:00,123 - INFO - {FIRST}10:00:01 [INFO] {SECOND}",
    "units behind a hash": "#y a b\n#W degC ppm\n1 1.5 1200\n0 -2 30\n",
    "boot messages": f"a,b,y\n{ONE}ets Jun  8 2016 00:22:57\nrst:0x1 (POWERON_RESET),boot:0x13\na,b,y\n{TWO}",
    "remarks at the foot": f"a,b,y\n{ONE}{TWO}\nExported by Logger 2.1\nPage 1 of 1\n",
    "a spreadsheet's notes": f"a,b,y\n{ONE}{TWO}Total,1,2\n,,\nSource: the lab,,\n,* after repair,\n",
    "json under a title": f"Logger 1.0\n{FIRST}{SECOND}",
}


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_same_table(read, form):
    data = read(SAME[form])
    assert (data.features, whole(data), data.tables[0].skipped) == (["a", "b"], TABLE, 0)
    assert read_features(data.tables[0].path, ["b", "a"]).tolist() == [[1200, 1.5], [30, -2]]


@pytest.mark.parametrize(
    "text",
    [
        f"a,b,y\n{ONE}1\0\0\0\x007,8,9\n{TWO}",
        f"a,b,y\n{ONE}#N/A,8,9\n{TWO}",
        f"a,b,y\n{ONE}{TWO}7,8,-",
        f"a,b,y\n{ONE}{TWO}7,8,1e-",
        f"tele/a/LWT Online\ntele/a {FIRST}tele/a {SECOND}",
    ],
)
def test_a_line_without_its_values_is_counted_and_keeps_its_place(read, text):
    data = read(text)
    assert (whole(data), data.tables[0].skipped) == (TABLE, 1)
    assert np.isnan(read_features(data.tables[0].path, ["a"])).sum() == 1


@pytest.mark.parametrize("end", ["-", "1 1:-", "1 1:2e"])
def test_libsvm_cut_inside_a_number(read, end):
    data = read(f"1 1:1.5 2:1200\n0 1:-2 2:30\n{end}", None)
    assert (whole(data), data.tables[0].skipped) == (TABLE, 1)


@pytest.mark.parametrize("cells", [["21.50", "-3.25"], ["21,0", "-3,5"], ["open", "closed"]])
def test_a_cut_at_any_place_in_the_last_line_changes_no_value(read, cells):
    above, last = "a;y\n" + f"1;{cells[0]}\n2;{cells[1]}\n" * 3, f"34;{cells[1]}"
    for end in range(1, len(last)):
        data = read(above + last[:end], labels=True)
        assert (len(data.classes), len(whole(data)), data.tables[0].skipped) == (2, 6, 1)
    assert len(whole(read(above + last, labels=True))) == 7


@pytest.mark.parametrize(
    "cells", [['"1,200"'] * 6 + ["980"], ["1.25"] * 6 + ["1.5"], ["1.0"] * 6 + ["1e-05"]]
)
def test_a_short_last_number_may_be_whole(read, cells):
    assert read("a,y\n" + "\n".join(f"0.5,{cell}" for cell in cells)).tables[0].skipped == 0


@seeded
@given(st.lists(st.tuples(st.permutations("aby"), st.lists(st.floats(-9, 9), max_size=3)), max_size=4))
def test_each_restart_may_bring_its_own_order(read, runs):
    rows, text = [], io.StringIO()
    for boot, (names, values) in enumerate([("aby", [1.0, 2.0]), *runs]):
        text.write(f"Boot {boot}\n")
        writer = csv.DictWriter(text, list(names))
        writer.writeheader()
        writer.writerows({"a": value, "b": value + 1, "y": -value} for value in values)
        rows += [[value, value + 1, -value] for value in values]
    data = read(text.getvalue().rstrip())
    assert (whole(data), data.tables[0].skipped) == (rows, 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [('"a,y"\n"1,2"\n"3,4"\n', "Each whole line is one cell"), ("{'a': 1, 'y': 2}\n", "Python's notation")],
)
def test_a_fault_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("cell", ['="1.5"', "1.5D+00"])
def test_numbers_in_disguise_are_left_out_with_a_warning(read, cell):
    assert "left out as text" in read(f"a,b,y\n{cell},1,2\n").warnings[0]


def test_levels_that_differ_only_in_case_get_a_warning(read):
    (warning,) = read("room,y\nhall,1\nHall,2\n", categorical=["room"]).warnings
    assert '"Hall" and "hall" count as two levels of "room"' in warning


@pytest.mark.parametrize(
    ("text", "count", "warned"),
    [
        ('a\n1\n""\n2\n', 3, 0),
        ("a\n1\n\n2\n", 2, 1),
        ("a,b\n1,1\n,\n2,2\n", 2, 1),
        ("a,b\n1,1\n\n2,2\n,\n", 2, 0),
    ],
)
def test_prediction_tells_of_a_blank_row_that_may_be_a_gap(tmp_path, text, count, warned):
    (tmp_path / "a").write_text(text)
    warnings = []
    assert len(read_features(tmp_path / "a", ["a"], warn=warnings.append)) == count
    assert ["line 3: a blank row" in warning for warning in warnings] == [True] * warned


def test_labels_may_start_with_a_sign_but_not_with_a_price(read):
    assert read("a,y\n1,<low>\n5,(mid)\n2,top\n", labels=None).classes == ["(mid)", "<low>", "top"]
    with pytest.raises(InputError, match="is not a number"):
        read("a,y\n1,$1\n5,$2\n2,$3\n", labels=None)


@pytest.mark.parametrize(
    "line",
    ["10:00:00.123 MQT: tele/a = {}", "[2024-01-01 10:00:00] info: publish: topic 'tele/a', payload '{}'"],
)
def test_a_bridge_s_log_gives_its_topics(read, line):
    data = read("".join(line.format(text.strip()) + "\n" for text in (FIRST, SECOND)), split_by="topic")
    assert (whole(data), data.tables[0].groups) == (TABLE, ["tele/a"] * 2)


@pytest.mark.parametrize("rest", [f"door open\n{TWO}", f"\ndoor open\n{TWO}", "door open\ndoor shut\n"])
def test_a_remark_among_the_rows_is_a_damaged_line(read, rest):
    data = read(f"a,b,y\n{ONE}{rest}")
    assert data.tables[0].skipped == rest.count("door")
    assert any("1 field, where the header has 3" in warning for warning in data.warnings)


def test_a_last_row_with_only_its_name_is_no_note(read):
    assert read(f"n,a,b,y\nx,{ONE}z,{TWO}Living room,,,\n").tables[0].skipped == 1


def test_totals_under_no_known_label_get_a_warning(read):
    rows = "n,a,y\nv,1.5,3\nw,2,1\nx,4,1\nz,0.25,2\n"
    (warning,) = read(rows + "Итого,7.75,7\n").warnings
    assert "the last row is the sum of the others" in warning
    assert read(rows + "u,9,8\n").warnings == []


@pytest.mark.parametrize(
    ("name", "first", "warned"), [("time", 45352.4, True), ("seen", 1.7e9, True), ("depth", 3, False)]
)
def test_a_clock_with_uneven_steps_gets_a_warning(read, name, first, warned):
    text = f"{name},y\n" + "".join(f"{first + n**1.1},{n % 3}\n" for n in range(12))
    assert ["or a clock" in warning for warning in read(text).warnings] == [True] * warned


@pytest.mark.parametrize(("first", "last"), [('"', '"'), ('"door open', 'pipe 5"')])
def test_two_stray_quotes_swallow_no_rows(read, first, last):
    data = read(f"a,b,y,note\n1,2,0,ok\n3,4,1,{first}\n5,6,0,ok\n\n7,8,1,{last}\n9,9,0,ok\n")
    assert whole(data) == [[1, 2, 0], [3, 4, 1], [5, 6, 0], [7, 8, 1], [9, 9, 0]]
    assert "line 3: a quote" in data.warnings[0]


def test_a_note_of_several_lines_is_one_field(read):
    data = read('a,b,y,note\n1.5,1200,1,"opened at\n9, 10, and then, late\nat night"\n-2,30,0,ok\n')
    assert (whole(data), data.warnings) == (TABLE, [])


def test_points_beside_whole_hundreds_may_mark_thousands(read):
    text = "co2\ty\n1.241\t1\n902\t0\n2.052\t1\n870\t0\n"
    with pytest.raises(InputError, match=r"could be 1\.241 or 1241\. Set data\.decimal"):
        read(text)
    assert read(text, decimal=",").tables[0].rows.ravel().tolist() == [1241, 902, 2052, 870]


def test_a_row_that_is_commented_out_is_named(read):
    data = read(f"a,b,y\n{ONE}# 3,4,1\n{TWO}")
    assert whole(data) == TABLE and "line 3: looks like a row" in data.warnings[0]


def test_units_with_a_dimensionless_1(read):
    assert whole(read(f"a,b,y\ndegC,ppm,1\n{ONE}{TWO}")) == TABLE
