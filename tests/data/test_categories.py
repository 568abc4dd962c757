import numpy as np
import pytest
from numpy.testing import assert_array_equal

from edgeopt.data import MAX_LEVELS, ReadOptions, read_features, read_training
from edgeopt.errors import InputError


@pytest.fixture
def read(tmp_path):
    def read(*texts, **columns):
        paths = [tmp_path / name for name in "ab"[: len(texts)]]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        return read_training(paths, ReadOptions("y", **columns))

    return read


@pytest.mark.parametrize("features", [None, ["a"], ["room", "a"]])
def test_levels_are_the_union_over_usable_rows(read, features):
    first, second = "Room,a,y\nhall ,1,2\nattic,,3\n,4,5\n", "a;room;y\n6;bath;7\n8;hall;9\n"
    data = read(first, second, categorical=["room"], features=features)
    assert (data.features, data.categories) == (["a", "room=bath", "room=hall"], {"room": ["bath", "hall"]})
    assert [table.rows.tolist() for table in data.tables] == [[[1, 0, 1]], [[6, 1, 0], [8, 0, 1]]]
    assert (data.tables[0].skipped, data.left_out) == (2, {})


def test_levels_have_one_spelling(read):
    data = read("c,y\n1,0\n2.50,0\nTRUE,0\n", "c;y\n01;0\n1,0;0\n2,5;0\nTrue;0\n", categorical=["c"])
    assert data.categories == {"c": ["1", "2.5", "true"]}


def test_a_missing_or_unseen_level_gives_no_prediction(tmp_path):
    (tmp_path / "new").write_text("c,a\n2.0,5\n3,6\n,7\n")
    rows = read_features(tmp_path / "new", ["c=1", "a", "c=2"], categories={"c": ["1", "2"]})
    assert_array_equal(rows, [[0, 5, 1], [np.nan, 6, np.nan], [np.nan, 7, np.nan]])


@pytest.mark.parametrize(
    ("text", "categorical", "message"),
    [
        ("c,y\n" + "".join(f"n{n},1\n" for n in range(MAX_LEVELS + 1)), ["c"], "If it is an id"),
        ("c,y\n1,2\n", ["y"], "which is the target"),
        ("c,y\n1,2\n", ["c", "C"], "the same column"),
        ("c,y\n1,2\n", ["d"], r"\(data.categorical\)"),
        ("c,c=1,y\n1,2,3\n", ["c"], "both be named"),
    ],
    ids=["id", "target", "twice", "absent", "clash"],
)
def test_a_fault_is_named(read, text, categorical, message):
    with pytest.raises(InputError, match=message):
        read(text, categorical=categorical)
