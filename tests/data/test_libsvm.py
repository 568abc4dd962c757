import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.datasets import load_svmlight_file

from edgeopt.data import ReadOptions, read_features, read_training
from edgeopt.errors import InputError


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("libsvm")

    def read(*texts, **columns):
        paths = [folder / name for name in "ab"[: len(texts)]]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        return read_training(paths, ReadOptions(**columns))

    return read


def test_the_width_is_the_highest_index_of_all_files(read):
    data = read("# made up\n+1 2:0.5 1:-3 # why\n\n-1\n", "1.0\tqid:7 3:1e2 \n", labels=True, target="label")
    assert (data.features, data.target, data.classes) == (["1", "2", "3"], None, [-1, 1])
    assert [table.rows.tolist() for table in data.tables] == [[[-3, 0.5, 0], [0, 0, 0]], [[0, 0, 100]]]
    assert [table.targets.tolist() for table in data.tables] == [[1, 0], [1]]


def test_index_zero(read):
    data = read("1 0:4 2:5\n")
    assert (data.features, data.tables[0].rows.tolist()) == (["0", "1", "2"], [[4, 0, 5]])


def test_features_exclude_and_missing(read):
    text = "1 1:4 2:nan 3:6\n2 1:-200\n3 3:7\n"
    (table,) = read(text, exclude=["2"], missing=[-200]).tables
    assert (table.rows.tolist(), table.targets.tolist(), table.skipped) == ([[4, 6], [0, 7]], [1, 3], 1)
    assert read(text, features=["3", "1"]).tables[0].rows.tolist() == [[6, 4], [0, -200], [7, 0]]


def test_a_huge_index_is_harmless_among_chosen_features(read):
    assert read("1 1:2 2000000000:3\n", features=["2000000000"]).tables[0].rows.tolist() == [[3]]


@pytest.mark.parametrize("end", ["3 1:1 2", "3 1:1 2:", "3 1:1\0\0"])
def test_a_last_line_cut_short_is_skipped(read, end):
    data = read("1 1:4\n2 1:5\n" + end)
    assert (data.tables[0].targets.tolist(), data.tables[0].skipped, len(data.warnings)) == ([1, 2], 1, 1)


def test_prediction_ignores_unknown_indices_and_needs_no_labels(tmp_path):
    path = tmp_path / "new"
    path.write_text("1:2 9:1\n2:? \n? 2:3\n")
    assert_array_equal(read_features(path, ["1", "2", "3"]), [[2, 0, 0], [0, np.nan, 0], [0, 3, 0]])
    with pytest.raises(InputError, match="LIBSVM"):
        read_features(path, ["CO2"])


@pytest.mark.parametrize(
    ("line", "columns", "message"),
    [
        ("1 2000000000:1", {}, "line 2, index 2000000000: 2,000,000,000 features"),
        ("1 " + "9" * 30 + ":1", {}, "line 2: .* is not index:value"),
        ("1 1:2 oops 3:4", {}, 'line 2: "oops" is not index:value'),
        ("1 -1:2", {}, 'line 2: "-1:2"'),
        ("1 1:2 1:3", {}, "line 2: index 1 is given twice"),
        ("1 1:1_000", {}, 'line 2, value: "1_000" is not a number'),
        ("1 1:inf", {}, "not a finite number"),
        ("1 1:1,234", {}, "data.decimal"),
        ("1,2 1:1", {"labels": True}, "not one number"),
        ("yes 1:1", {}, "line 2, label"),
        ("1 1:1", {"target": "y"}, "Leave data.target out"),
        ("1 1:1", {"split_by": "1"}, "data.split_by"),
        ("1 1:1", {"exclude": ["1"]}, "no features"),
    ],
)
def test_a_fault_is_named(read, line, columns, message):
    with pytest.raises(InputError, match=message):
        read(f"1 1:1\n{line}\n1 1:1\n", **columns)


FLOATS = st.floats(allow_nan=False, allow_infinity=False)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.lists(st.tuples(FLOATS, st.dictionaries(st.integers(1, 6), FLOATS)), max_size=6))
def test_written_rows_read_back_exactly(read, rows):
    rows = [*rows, (1.0, {6: 1.0})]
    lines = [" ".join([repr(y), *(f"{index}:{value!r}" for index, value in x.items())]) for y, x in rows]
    (table,) = read("\n".join(lines)).tables
    assert table.rows.tolist() == [[x.get(index, 0) for index in range(1, 7)] for _, x in rows]
    assert table.targets.tolist() == [y for y, _ in rows]


def test_a_wide_file_stays_sparse_and_agrees_with_scikit_learn(read):
    random = np.random.default_rng(0)
    lines = [
        f"{row % 2} "
        + " ".join(
            f"{index + 1}:{random.normal():.4f}" for index in np.unique(random.integers(60_000, size=row))
        )
        for row in range(30)
    ]
    text = "\n".join([*lines, "1 60000:2"])
    data = read(text, "1 3:1\n0 5:?\n-1 2:7", labels=True)
    wide, narrow = data.tables
    expected, _ = load_svmlight_file(io.BytesIO(text.encode()), zero_based=False)
    assert_array_equal(wide.rows.dense(), expected.toarray())
    assert (narrow.rows.shape, narrow.rows.columns.tolist(), narrow.skipped) == ((2, 60_000), [2, 1], 1)
    assert_array_equal(read_features(wide.path, data.features[::-1]).dense(), expected.toarray()[:, ::-1])
