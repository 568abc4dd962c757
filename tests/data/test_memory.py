import numpy as np
import pytest
from numpy.testing import assert_array_equal

from edgeopt.data import ReadOptions, read_training
from edgeopt.data.in_memory import memory_rows, read_memory, read_parts
from edgeopt.errors import InputError

TABLE = {
    "a": [1.234, None, 3.0, 4.0],
    "note": ["x", "y", "z", "w"],
    "b": ["1,5", "2", "3", "NA"],
    "room": ["hall", "attic", "den", "den"],
    "y": ["no", "no", "yes", "no"],
}


class Frame:
    columns = tuple(TABLE)

    def __getitem__(self, name):
        return np.array(TABLE[name], object)


@pytest.mark.parametrize("data", [TABLE, Frame()])
def test_named_columns_follow_the_rules_of_files(data):
    found = read_memory(data, options=ReadOptions("Y", labels=True, categorical=["room"]))
    (table,) = found.tables
    assert (found.features, found.classes) == (["a", "b", "room=den", "room=hall"], ["no", "yes"])
    assert table.rows.tolist() == [[1.234, 1.5, 0, 1], [3, 3, 1, 0]]
    assert (table.targets.tolist(), table.skipped, list(found.left_out)) == ([0, 1], 2, ["note"])
    rows = memory_rows(data, found.features, categories=found.categories).rows
    assert_array_equal(np.isnan(rows).any(axis=1), [False, True, False, True])


def test_an_array_is_copied_and_its_columns_numbered():
    rows = np.array([[1, 2], [np.nan, 4], [5, -200], [7, 8]])
    found = read_memory(rows, np.array([True, True, True, False]), ReadOptions(labels=True, missing=[-200]))
    assert (found.features, found.target, found.classes) == (["1", "2"], "y", ["False", "True"])
    assert (found.tables[0].rows.tolist(), rows[2, 1]) == ([[1, 2], [7, 8]], -200)


def test_parts_share_their_columns_and_classes():
    parts = {"p": ({"a": [1], "b": [2]}, [4]), "q": ({"B": [3], "a": [5]}, [2])}
    tables = read_parts(parts, ReadOptions(labels=True)).tables
    assert [(t.rows.tolist(), t.targets.tolist()) for t in tables] == [([[1, 2]], [1]), ([[5, 3]], [0])]


def test_no_target_gives_zeros_on_request(tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n1,2\n3,4\n")
    asked = ReadOptions(target_optional=True)
    for found in (read_training([tmp_path / "a.csv"], asked), read_memory([[1, 2], [3, 4]], None, asked)):
        assert (found.tables[0].rows.tolist(), found.tables[0].targets.tolist()) == ([[1, 2], [3, 4]], [0, 0])


@pytest.mark.parametrize(
    ("data", "y", "message"),
    [
        ([1, 2], [1, 2], r"shape \(2,\)"),
        ([[1, 2], [3]], [1, 2], "different lengths"),
        ([[1], [2]], [1, 2, 3], '"y" has 3 values'),
        ([[1], [2]], [[1, 2], [3, 4]], r'"y" has the shape \(2, 2\)'),
        ([[1], [np.inf]], [1, 2], 'row 1, column "1": "inf" is not a finite number'),
        ([[1], ["oops"]], [1, 2], '"oops" is not a number'),
        ([[1j]], [1], "complex"),
        (np.empty((0, 2)), [], "no rows"),
        ({}, [1], "no columns"),
        ([[1]], None, "data.target"),
    ],
)
def test_a_fault_is_named(data, y, message):
    with pytest.raises(InputError, match=message):
        read_memory(data, y)
