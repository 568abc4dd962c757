"""JSON Lines, .npz and .xlsx, written by json, numpy and openpyxl."""

import io
import json
import zipfile
from contextlib import suppress
from datetime import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from edgeopt.data import ReadOptions, read_features, read_training
from edgeopt.errors import InputError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=15)
ROWS = [[1.234, 1200.0, 1.0], [-2.0, 30.0, 0.0]]
MATRIX = np.array(ROWS)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("formats") / "file"

    def read(content, target="y", **columns):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_training([path], ReadOptions(target, **columns))

    return read


def whole(data):
    return np.column_stack([data.tables[0].rows, data.tables[0].targets]).tolist()


def npz(save=np.savez, **arrays):
    save(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def xlsx(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


SAME = {
    "json": '{"a": 1.234, "b": 1200, "y": 1}\n\n{"y": 0, "note": "x", "b": "30", "a": -2e0},\n',
    "json beside a decimal comma": '{"a": 1.234, "b": "1200,0", "y": 1}\n{"a": -2, "b": "30,0", "y": 0}',
    "json from printf": '{"a":1.234,"b":1200,"c":nan,"y":1,}\n{"a":-2,"b":30,"c":-nan,"y":0,}\n',
    "json after a topic": 'home/a {"a": 1.234, "b": 1200, "y": 1}\nhome/a {"a": -2, "b": 30, "y": 0}\n',
    "npz of columns": npz(np.savez_compressed, a=MATRIX[:, 0], b=np.array([1200, 30], ">i2"), y=[1, 0], v=3),
    "npz with names": npz(X=np.asfortranarray(MATRIX[:, :2]), y=MATRIX[:, 2:], feature_names=["a", "b"]),
    "npz of records": npz(table=np.rec.fromarrays(MATRIX.T, names="a,b,y")),
    "xlsx": xlsx(notes=[["y is the target"]], log=[["a", "b", "y"], *ROWS]),
    "xlsx with a far note": xlsx(log=[["a", "b", "y", *[None] * 900, "note"], *ROWS]),
    "xlsx with trimmings": xlsx(
        log=[["Kitchen"], [], [None, "when", "a", "b", "y"], [None, None, "°C", "ppm"]]
        + [[None, datetime(2024, 1, 2), *row] for row in ROWS]
        + [[None, "Total", 1, 2, 3]]
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_same_table(read, form):
    data = read(SAME[form])
    assert (data.features, whole(data), data.tables[0].skipped) == (["a", "b"], ROWS, 0)
    assert_array_equal(read_features(data.tables[0].path, ["B", "a"], usual=","), MATRIX[:, [1, 0]])
    assert whole(read(SAME[form], decimal=",")) == ROWS


@pytest.mark.parametrize("pack", [dict, json.dumps])
def test_a_bridge_nests_its_payload(read, pack):
    payloads = [
        {"air": {"t": 1.5}, "acc": [2, 3], "y": 4},
        {"y": 5},
        {"air": {"t": 6}, "acc": [7, 8], "y": 9},
    ]
    lines = [json.dumps({"topic": "a/b", "qos": 1, "payload": pack(payload)}) for payload in payloads]
    data = read("\n".join([lines[0], lines[2][:30], *lines[1:], lines[0][:-5]]))
    assert data.features == ["payload.air.t", "payload.acc.0", "payload.acc.1"]
    assert (whole(data), data.tables[0].skipped) == ([[1.5, 2, 3, 4], [6, 7, 8, 9]], 3)
    assert list(data.left_out) == ["topic", "qos"]
    assert_array_equal(read_features(data.tables[0].path, ["t"]).ravel(), [1.5, np.nan, np.nan, 6, np.nan])


def test_a_sheet_can_be_named(read):
    book = xlsx(one=[["a", "y"], [1, True]], two=[["a", "y"], [3, False], ["#N/A", True]])
    data = read(book, sheet="Two", labels=True)
    assert (whole(data), data.classes, data.tables[0].skipped) == ([[3, 0]], ["False"], 1)


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


FAULTS = [
    ('{"a": 1, "y": 2}\nrebooting\n{"a": 1, "y": 2}\n' * 4, 'line 2: "rebooting" is not one JSON object'),
    ('{"a": 1, "y": 2}\n{"a": "n/v", "y": 2}\n' * 4, 'line 2, column "a": "n/v"'),
    ('{"a": 1e999, "y": 2}\n', "not a finite number"),
    ('{"a": 1, "in": {"y": 2}, "out": {"y": 3}}\n', 'could be "in.y" or "out.y"'),
    ('{\n"a": 1,\n"y": 2\n}\n', "holds JSON"),
    (npz(X=np.array([{}], object), y=[1]), "Python objects"),
    (npz(X=MATRIX, y=[1, 2], names=["a"]), "has 1 names"),
    (npz(X=MATRIX, y=[1, 2, 3]), '"X" (has the shape (2, 3))'),
    (npz(X=MATRIX, y=[1, 2])[:-30], "damaged"),
    (zipped(a="a,y\n1,2\n", b="a,y\n1,2\n"), "not of one table"),
    (xlsx(one=[["a", "y"], [1, 2]], two=[["a", "y"], [3, 4]]), '"one", "two". Name one in data.sheet'),
    (xlsx(log=[["a", "y"], [1, 2], [], *[["=A2+1", 2]] * 4]), 'sheet "log", row 4, column "a": "=(a formula'),
]


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_a_fault_is_named(read, content, message):
    with pytest.raises(InputError) as error:
        read(content)
    assert message in str(error.value)


WRITERS = {
    "json": lambda rows: "\n".join(json.dumps({"a": a, "in": {"b": b}, "y": y}) for a, b, y in rows),
    "npz": lambda rows: npz(X=np.array(rows)[:, :2], y=np.array(rows)[:, 2]),
    "xlsx": lambda rows: xlsx(log=[["a", "b", "y"], *rows]),
}
# openpyxl keeps 16 digits.
NUMBERS = st.floats(-1e300, 1e300).map(lambda value: float(f"{value:.15g}"))


@pytest.mark.parametrize("kind", WRITERS)
@seeded
@given(st.lists(st.lists(NUMBERS, min_size=3, max_size=3), min_size=1, max_size=5))
def test_what_is_written_reads_back_exactly(read, kind, rows):
    assert whole(read(WRITERS[kind](rows))) == rows


@pytest.mark.parametrize("form", ["json", "npz with names", "xlsx with trimmings"])
@settings(seeded, max_examples=40)
@given(st.integers(0, 10**6), st.integers(0, 10**6), st.sampled_from([b"", b"9", b"-", b"\0", b'"', b"{"]))
def test_a_damaged_file_gives_finite_rows_or_an_input_error(read, form, which, at, instead):
    def damaged(content):
        return content[: at % len(content)] + instead + content[at % len(content) + 1 :]

    if form == "json":
        content = damaged(SAME[form].encode())
    else:  # inside the archive, where its checksum does not show it
        with zipfile.ZipFile(io.BytesIO(SAME[form])) as archive:
            members = {name: archive.read(name) for name in archive.namelist() if "theme" not in name}
        name = list(members)[which % len(members)]
        content = zipped(**members | {name: damaged(members[name])})
    with suppress(InputError):
        assert np.isfinite(whole(read(content))).all()
