import csv
import io
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from edgeopt.data import ReadOptions, read_features, read_training
from edgeopt.errors import InputError

NAN = np.nan


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def write(text, name="a.csv"):
        (folder / name).write_bytes(text.encode())
        return folder / name

    return write


@pytest.fixture(scope="module")
def read(write):
    def read(*texts, target="y", **columns):
        paths = [write(text, f"{name}.csv") for name, text in zip("abc", texts, strict=False)]
        return read_training(paths, ReadOptions(target, **columns))

    return read


ROWS = "1.5,1200,1\n-2,30,0\n"
SAME_TABLE = {
    "plain": "a,b,y\n" + ROWS,
    "semicolons": "a;b;y\n1.5;1200;1\n-2;30;0",
    "decimal commas": "a;b;y\n1,5;1200;1\n-2;30;0\n",
    "quoted decimal commas": 'a,b,y\n"1,5",1200,1\n-2,30,0\n',
    "tabs": "a\tb\ty\n1,5\t1 200\t1\n-2\t30\t0\n",
    "tabs to align": "a\t\tb\ty\n1.5\t1200\t1\n-2\t\t30\t0\n",
    "bars": "a|b|y\n1.5|1200|1\n-2|30|0\n",
    "spaces": "  a     b y\n1.5  1200 1\n -2    30 0 \n",
    "spaces and decimal commas": "a b y\n1,5 1200 1\n-2,0 30 0\n",
    "aligned text": "the day     a    b     y\nMon 1 Jan   1.5  1200  1\nTue 2 Jan   -2   30    0\n",
    "padded": 'a , "b", y\n1.5 , "1200", 1\n-2, 30, 0\n',
    "thousands commas": 'a,b,y\n1.5,"1,200",1\n-2,30,0\n',
    "thousands points": "a;b;y\n1,5;1.200;1\n-2;30;0\n",
    "thousands gaps": "a;b;y\n1,5;1\u202f200;1\n-2;30;0\n",
    "thousands apostrophes": "a;b;y\n1.5;1'200;1\n-2;30;0\n",
    "spellings": "a,b,y\n+15e-1,1.2E3,１\n−2.,030,.0\n",
    "sep line": "sep=;\na;b;y\n1,5;1200;1\n-2;30;0\n",
    "title": "Kitchen, 2024\n\na,b,y\n" + ROWS,
    "title that is the target": "y\na,b,y\n" + ROWS,
    "export details": "Serial,17,\nRows,2,\nTarget,y,\n,,\na,b,y\n" + ROWS,
    "group names": "in,in,out\na,b,y\n" + ROWS,
    "comments": "# about y, a, b\n" * 300 + "a,b,y\n1.5,1200,1\n# 9,9,9\n#restart\n-2,30,0\n",
    "commented header": "# a b y\n1.5 1200 1\n-2 30 0\n",
    "code fence": "```csv\na,b,y\n" + ROWS + "```\n",
    "units": "a,b,y\n°C,ppm,\n" + ROWS,
    "dashes for units": "a,b,y\n-,-,-\n" + ROWS,
    "blank rows": "\na,b,y\n\n1.5,1200,1\n,,\n \t\n-2,30,0\n,,,,\n\n",
    "separators after rows": "a,b,y\n1.5,1200,1,\n-2,30,0,\n",
    "separators after the header": "a,b,y,,\n" + ROWS,
    "repeated header": "Log\na,b,y\n1.5,1200,1\nLog\n\ufeffa,b,y\n-2,30,0\n",
    "totals": "day,a,b,y\nMon,1.5,1200,1\nTue,-2,30,0\nTotal,-0.5,1230,1\n",
    "row names from R": '"a","b","y"\n"1",1.5,1200,1\n"2",-2,30,0\n',
    "row names and a blank last column": '"a","b","y","z"\n"1",1.5,1200,1,\n"2",-2,30,0,\n',
    "index from pandas": ",a,b,y\n0,1.5,1200,1\n1,-2,30,0\n",
    "awkward text": 'a,note,b,y\n1.5,"x, ""y""\n2;3",1200,1\n-2,5" pipe,30,0\n',
    "addresses": "a,ip,b,y\n1.5,192.168.100.200,1200,1\n-2,192.168.100.201,30,0\n",
    "two-line heading": '"time\n(UTC)",a,b,y\n10:30,1.5,1200,1\n10:31,-2,30,0\n',
    "times": "t,a,b,y\n10:30,1.5,1200,1\n10:31,-2,30,0\n",
    "NULs after the last line": "a,b,y\n" + ROWS + "\0" * 4000,
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_each_form_gives_the_same_table(read, form):
    data = read(SAME_TABLE[form])
    (table,) = data.tables
    assert (data.features, table.skipped) == (["a", "b"], 0)
    assert table.rows.tolist() == [[1.5, 1200], [-2, 30]]
    assert table.targets.tolist() == [1, 0]
    assert read_features(table.path, ["B", "a"]).tolist() == [[1200, 1.5], [30, -2]]


@pytest.mark.parametrize("end", ["7,8", "7,8\n", "7,8,1\0\0\0", '7,8,"1'])
def test_a_last_line_cut_short_is_skipped_and_counted(read, end):
    data = read("a,b,y\n" + ROWS + end)
    assert (data.tables[0].targets.tolist(), data.tables[0].skipped) == ([1, 0], 1)
    assert "line 4: the last line is cut short" in data.warnings[0]
    assert_array_equal(read_features(data.tables[0].path, ["a"]), [[1.5], [-2], [NAN]])


@pytest.mark.parametrize("cut", ["7,8\na,b,y", "7,8a,b,y", "7,8\0\0\0\0\x005,5,5"])
def test_a_row_cut_short_by_a_restart_keeps_its_place(read, cut):
    data = read(f"a,b,y\n1,2,3\n{cut}\n" + ROWS)
    assert (data.tables[0].targets.tolist(), data.tables[0].skipped) == ([3, 1, 0], 1)
    assert "line 3: cut short by a restart" in data.warnings[0]
    assert_array_equal(read_features(data.tables[0].path, ["a"]), [[1], [NAN], [1.5], [-2]])


@pytest.mark.parametrize("names", [("1", "2"), ("Mazda", "Fiat")])
def test_row_names_before_a_blank_last_column_are_settled_by_a_key(read, names):
    text = "a,b,y,z\n{},5,6,7,\n{},8,9,4,\n".format(*names)
    assert "data.row_names" in read(text).warnings[0]
    for row_names, targets in ((True, [7, 4]), (False, [6, 9])):
        data = read(text, row_names=row_names)
        assert (data.tables[0].targets.tolist(), data.warnings) == (targets, [])
    assert read(text.replace("a", "id", 1)).warnings == []


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "Кухня"), ("cp1250", "čas"), ("shift_jis", "温度")]
)
def test_a_code_page_is_settled_by_a_key(write, encoding, name):
    text = f"{name},y\n1,2\n"
    paths = [write(""), write(text, "utf8.csv")]
    paths[0].write_bytes(text.encode(encoding))
    (warning,) = read_training(paths[:1], ReadOptions("y")).warnings
    assert "data.encoding" in warning
    with pytest.raises(InputError, match=r"data\.encoding"):
        read_training(paths, ReadOptions(name))
    data = read_training(paths, ReadOptions("y", encoding=encoding))
    assert (data.features, data.warnings) == ([name], [])


def test_true_and_false_are_two_classes_however_they_are_written(read):
    data = read("a,y\n1,TRUE\n2,FALSE\n", "a,y\n1,false\n2,True\n", labels=True)
    assert [table.targets.tolist() for table in data.tables] == [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("labels", "classes"), [("2 4 2", [2, 4]), ("1 2 3", None), ("sun fog rain", ["fog", "rain", "sun"])]
)
def test_a_target_may_be_left_to_show_what_it_is(read, labels, classes):
    assert read("a,y\n" + "".join(f"1,{label}\n" for label in labels.split()), labels=None).classes == classes


def test_a_file_without_a_header_has_numbered_columns(read):
    data = read("Motes\n1 21.5 3\n2 24.5 20\n", target="3")
    assert (data.features, data.tables[0].rows.tolist()) == (["1", "2"], [[1, 21.5], [2, 24.5]])


@pytest.mark.parametrize("features", [None, ["1", "2"]])
def test_a_first_row_that_could_be_a_header_is_kept_with_a_warning(read, features):
    data = read("1,2,3\n4,5,6\n", target="3", features=features)
    assert data.tables[0].targets.tolist() == [3, 6]
    assert "If it is a header" in data.warnings[0]


def test_names_may_be_numbers(read):
    data = read("400,410,y\n1,2,3\n4,5,6\n")
    assert (data.features, data.tables[0].rows.tolist()) == (["400", "410"], [[1, 2], [4, 5]])
    assert read("id,2019,2020\n7,2,3\n4,5,6\n", target="2020").tables[0].targets.tolist() == [3, 6]


def test_missing_values(read):
    marks = ["", "na", "N/A", "nan", "NULL", "?", "-200", "-200,0", "ERR"]
    text = "a;note;y\n2,5;;1\n" + "".join(f"{mark};x;1\n" for mark in marks) + "3;x;\n"
    (table,) = read(text, missing=[-200, "err"]).tables
    assert (table.rows.tolist(), table.skipped) == ([[2.5]], 10)


def test_columns_are_matched_by_name_between_files(read):
    data = read("Room temp,CO2,y\n1,2,3\n", "Y;note;co2 ;room_temp\n6;x;5;4\n", target="Y")
    assert data.features == ["Room temp", "CO2"]
    assert [table.rows.tolist() for table in data.tables] == [[[1, 2]], [[4, 5]]]
    assert data.left_out == {"note": 'text, such as "x"; data.categorical would use it'}


def test_names_that_differ_only_in_case_can_be_two_columns(read):
    assert read("t,T,y\n1,2,3\n", features=["T", "t"]).tables[0].rows.tolist() == [[2, 1]]


def test_exclude_and_split_by(read):
    data = read("a,b,c,room,y\n1,oops,,01,3\n4,5,,,6\n7,8,,2,9\n", exclude=["B"], split_by="room")
    assert data.left_out == {"b": "in data.exclude", "c": "has no values"}
    assert (data.tables[0].rows.tolist(), data.tables[0].groups) == ([[1], [7]], ["01", "2"])


@pytest.mark.parametrize(
    ("first", "second", "classes", "indices"),
    [
        ("10 +1 1.0", "2 1 0.5", [0.5, 1, 2, 10], [3, 1, 1, 2, 1, 0]),
        ("yes no NA", "no maybe", ["maybe", "no", "yes"], [2, 1, 1, 0]),
        ("10 2.0", "2 many", ["10", "2", "many"], [0, 1, 1, 2]),
    ],
)
def test_classes_are_numbered_over_all_files(read, first, second, classes, indices):
    texts = ["a,y\n" + "".join(f"5,{label}\n" for label in labels.split()) for labels in (first, second)]
    data = read(*texts, labels=True)
    assert repr(data.classes) == repr(classes)
    assert np.concatenate([table.targets for table in data.tables]).tolist() == indices


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [("1,234", ",", 1.234), ("1,234", ".", 1234), ("1.234", ",", 1234), ("1.234", ".", 1.234)],
)
def test_an_ambiguous_number_needs_the_decimal_key(read, cell, decimal, value):
    with pytest.raises(InputError, match=r"line 2.*could be.*data\.decimal"):
        read(f"a;y\n{cell};1\n")
    assert read(f"a;y\n{cell};1\n", decimal=decimal).tables[0].rows.tolist() == [[value]]


@pytest.mark.parametrize("row", [0, 1, 400])
@pytest.mark.parametrize("word", ["n/v", "1_000", "infinity", "1e999", "0x10", "١٢", "10²", "1 2", "4\0"])
def test_a_stray_word_is_named_wherever_it_is(read, word, row):
    rows = ["1,2,3"] * 401
    rows[row] = f"1,{word},3"
    data = read("a,CO2,y\n" + "\n".join(rows))
    assert (data.tables[0].rows.tolist(), data.tables[0].skipped) == ([[1, 2]] * 400, 1)
    assert re.search(rf'a\.csv, line {row + 2}, column "CO2": .* is not a.*data\.missing', data.warnings[0])


WIDE = ",".join(f"x{n}" for n in range(2001)) + ",y\n" + "1," * 2001 + "1\n"
FAULTS = [
    ([""], {}, "is empty"),
    (["a,y\n"], {}, "no rows of data"),
    (["[1, 2]\n[3, 4]\n"], {}, "holds JSON"),
    (["a,y\n1,2\n"], {"target": None}, "data.target must name"),
    (["a,Light\n1,2\n"], {"target": "Ligth"}, 'Did you mean "Light"'),
    (["a;Light\n1,5;2\n"], {"target": "Light", "features": ["b"]}, 'no column "b" (data.features)'),
    (["a,y\n1,2\n"], {"exclude": ["b"]}, 'no column "b" (data.exclude)'),
    (["a,y\n1,2\n"], {"split_by": "b"}, 'no column "b" (data.split_by)'),
    (["1,2\n3,4\n"], {}, "It has no header"),
    (["1 n/v 3\n4 5 6\n7 8 9\n" * 4], {"target": "3"}, 'line 1, column "2"'),
    (["a,y\n1,2\n"], {"features": ["a", "Y"]}, "which is the target"),
    (["a,y\n1,2\n"], {"features": ["a", "A"]}, "the same column"),
    (["a,b,y\n1,2,3\n"], {"rename": {"a": "b"}}, 'gives "a" and "b" the one name "b"'),
    (["a,y\nx,2\n"], {}, "no features are left"),
    ([WIDE], {}, "2,001 features"),
    (
        ["a,b,y\n1,,3\n4,NA,6\n", "a,b,y\n1,2,3\n"],
        {"features": ["b"]},
        'a.csv has no usable rows: "b" is missing in 2 of 2',
    ),
    (["a,y\n1,2\n", "a,b,y\n1,2,3\n"], {}, 'a.csv has no column "b"'),
    (["a,b,y\n1,off,2\n", "a,b,y\n1,2,3\n"], {}, 'a.csv, line 2, column "b"'),
    (["a,b,y\n" + "1,off,2\n" * 300 + "1,2,3\n"], {}, 'line 2, column "b"'),
    (["a,y\n1,2\n", "1 1:2\n"], {}, "Use one format"),
    (["a,b,y\n" + "1,2,3\n4,5\n6,7,8\n" * 4], {}, "line 3: 2 fields, where the header has 3"),
    (["a,b,y\n" + "1,2,3\n4,5,6\n6,7,5,8\n" * 4], {}, "line 4: 4 fields"),
    (["a,b,y,\n" + "1,2,3,\n4,5,6,\n6,7,5,8,\n" * 4], {}, "line 4: 5 fields"),
    (["t,a,y\n10:00,1,2,3\n10:01,4,5,6\n"], {}, "line 2: 4 fields, where the header has 3"),
    (["a,y\n1,2,3,4\n5,6,7,8\n"], {}, "line 2: 4 fields, where the header has 2"),
    (["a,y,n\n" + '1,2,"x\n3,4,y\n5,6,"z"\n' * 4], {}, "line 2: a quote"),
    (["n,a,y\n" + '"x\ny",1,2\nz,oops,3\n' * 4], {}, 'line 4, column "a"'),
    (["a;y\n1.5;1\n2,5;1\n"], {}, 'line 3, column "a": "2,5"'),
    (["a;b;y\n1.5;1;1\n"], {"decimal": ","}, '"1.5" is not a number with ","'),
    (["a;b;c;y\n1.5;2,5;1,234;1\n"], {}, "could be 1234 or 1.234"),
    (["a,y\n1,yes\n2,no\n"], {}, "model.loss"),
    (["a,y\n1,0\n2,inf\n"], {"labels": True}, "not a finite number"),
]


@pytest.mark.parametrize(("texts", "columns", "message"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_a_fault_is_named(read, texts, columns, message):
    with pytest.raises(InputError) as error:
        read(*texts, **columns)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("n,y\n" + "".join(f"{n},{n % 2}\n" for n in range(12)), '"n" looks like a row counter'),
        ("date,y\n45293,1\n", '"date" looks like a row counter or a clock'),
        ("a,y\n-9999,1\n3,0\n", '-9999 in "a"'),
        ("a,b,y\n1,<21,1\n2,<22,0\n", "left out as text"),
        ("a,y\n1,0\n2,1\n3,n/v\n", '"n/v", which counts as a class'),
        ("a,y\n1,Yes\n2,yes\n", "count as two classes"),
        ("a,y\n1," + "Кухня".encode("cp1251").decode("cp1252"), "Save the file as UTF-8"),
        ("a,y\n,1\n,1\n2,0\n", "most rows were skipped"),
        ("a,y\n1,5,0\n2,6,1\n", "taken for a row name"),
        ("5,1\na,y\n2,0\n", "above the header"),
        ("t,a,y\nMon,5,1\n#Tue,2,0\n", "read as a row"),
    ],
)
def test_a_doubt_is_a_warning(read, text, warning):
    (found,) = read(text, labels=True).warnings
    assert warning in found


def test_ordinary_data_gives_no_warning(read):
    assert read("day,a,y\n2024-01-02,-200,1\n2024-01-03,-180,0\n").warnings == []


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a\n1,5\n2,5\n", [[1.5], [2.5]]),
        ('"a"\n"1",5\n"2",6\n', [[5], [6]]),
        ("a\tb\ty\n\t2\t3\t\n4\t5\t6\n", [[NAN], [4]]),
        ("y,a\n,1\nword,NA\n\n,-200\n", [[1], [NAN], [NAN]]),
        ("a,y\nNA,1\n2,\n", [[NAN], [2]]),
    ],
)
def test_prediction_keeps_a_row_for_each_row(write, text, rows):
    assert_array_equal(read_features(write(text), ["a"], missing=[-200]), rows)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(
    rows=st.lists(
        st.tuples(
            *[st.floats(allow_nan=False, allow_infinity=False)] * 3, st.text('xy ,;\t"\n|:', max_size=6)
        ),
        min_size=1,
        max_size=6,
    ),
    separator=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_csv_writes_reads_back_exactly(read, rows, separator, mark, quoting):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    writer.writerow(["a", "note", "b", "y"])
    for *numbers, note in rows:
        a, b, y = (f"{number:.17e}".replace(".", mark) for number in numbers)
        writer.writerow([a, note, b, y])
    (table,) = read(text.getvalue()).tables
    assert np.column_stack([table.rows, table.targets]).tolist() == [list(row[:3]) for row in rows]


PIECES = [*'ay012,,;\t \n\n\n".-#:\0', "a,y\n", "1,2\n", "1 1:2", "# ", "NA", "sep=", "1e308", "```", "Total"]


@settings(derandomize=True, database=None, deadline=None, max_examples=500)
@given(st.lists(st.sampled_from(PIECES), max_size=25), st.sampled_from(["y", "2", None]), st.booleans())
def test_any_text_gives_finite_rows_or_an_input_error(read, pieces, target, labels):
    with suppress(InputError):
        (table,) = read("".join(pieces), target=target, labels=labels).tables
        assert table.rows.size
        assert np.isfinite(np.column_stack([table.rows, table.targets])).all()
