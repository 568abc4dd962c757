"""A file reads the same however it is cut into pieces, in bounded memory, and within the limits."""

import bz2
import gzip
import json
import subprocess
import sys
import zipfile
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeopt.data import ReadOptions, read_training
from edgeopt.errors import InputError

CELLS = ["1", "-200", "0.5", "2,5", "1.234", "1,234", "1 234", "−3", "1e3", "", "NA", "off", "inf", '"a\nb"']
COLUMN = st.lists(st.sampled_from(CELLS), min_size=1, max_size=3).flatmap(
    lambda cells: st.lists(st.sampled_from(["7", "8", *cells]), min_size=6, max_size=6)
)


def outcome(path, columns):
    try:
        data = read_training([path], columns)
    except InputError:
        return "refused"
    (table,) = data.tables
    return (
        data.features,
        data.classes,
        table.rows.tolist(),
        table.targets.tolist(),
        table.skipped,
        data.warnings,
    )


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(
    table=st.lists(COLUMN, min_size=3, max_size=3),
    columns=st.builds(
        ReadOptions,
        st.just("y"),
        features=st.sampled_from([None, ["b"]]),
        missing=st.sampled_from([(), [-200, "off"]]),
        labels=st.sampled_from([False, True, None]),
        decimal=st.sampled_from([None, None, ".", ","]),
    ),
)
def test_the_size_of_the_pieces_changes_nothing(tmp_path_factory, table, columns):
    path = tmp_path_factory.getbasetemp() / "pieces.csv"
    path.write_bytes("\r\n".join(map(";".join, ["aby", *zip(*table, strict=True)])).encode())
    at_once = outcome(path, columns)
    with (
        patch("edgeopt.data.table.sheet.CHUNK_CELLS", 1),
        patch("edgeopt.data.stream.encoding._BLOCK_BYTES", 3),
    ):
        assert outcome(path, columns) == at_once


def test_a_json_key_may_first_come_late(tmp_path):
    rows = [{"a": n, "y": 1} | ({"b": -n} if n >= 300 else {}) for n in range(700)]
    (tmp_path / "log").write_text("\n".join(map(json.dumps, rows)))
    (table,) = read_training([tmp_path / "log"], ReadOptions("y")).tables
    assert (table.rows.tolist(), table.skipped) == ([[n, -n] for n in range(300, 700)], 300)


CAPPED = """
import json, resource, sys
from pathlib import Path
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
from edgeopt.errors import InputError
from edgeopt.job.files import build_job
from edgeopt.job.shards import read_data

def refusal(path, target, nodes=2):
    try:
        job = build_job({"data": {"target": target}, "model": {"loss": "logistic"}, "network": {"nodes": nodes}})
        read_data(job, [Path(path)], labels=True)
    except InputError as error:
        return str(error)

print(json.dumps([refusal(*case) for case in json.loads(sys.argv[1])]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on address space")
def test_past_a_limit_the_refusal_fits_in_a_gigabyte(tmp_path):
    rows = b"1,2\n" * 250_000
    files = {
        "index": (b"1 1:1\n0 2000000000:1\n", "limit of 1,000,000"),
        "gzip": (gzip.compress(b"a,y\n") + gzip.compress(rows) * 2000, "unpacks to more than"),
        "bzip2": (bz2.compress(b"\n" * 10**7) * 500, "unpacks to more than 100 MB"),
        "line": (b"a,y\n" + b"1" * 5_000_000, "line 2 is longer than the limit"),
        "columns": (b"a," * 1_000_000 + b"y\n", "limit of 50,000"),
        "spaces": (b"a " * 60_000 + b"y\n", "line 1: 60,001 columns"),
        "keys": (json.dumps(dict.fromkeys(map(str, range(6000)), 1)).encode(), "limit of 5,000"),
        "classes": (b"a,y\n" + b"".join(b"1,%d\n" % n for n in range(1001)), "limit of 1,000"),
        "dense": (b"1 2000:1\n0 1:1\n" + b"0\n" * 70_000, "do not fit in memory"),
    }
    for name, (content, _) in files.items():
        (tmp_path / name).write_bytes(content)
    with zipfile.ZipFile(tmp_path / "zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("X.npy", rows)
        archive.getinfo("X.npy").file_size = 2 * 10**9  # as the archive's directory would state it
    cases = [
        *([name, None if name in ("index", "dense") else "y"] for name in files),
        ["zip", "y"],
        ["", "y", 10**12],
    ]
    printed = subprocess.check_output(
        [sys.executable, "-c", CAPPED, json.dumps(cases)], cwd=tmp_path, env={"OPENBLAS_NUM_THREADS": "1"}
    )
    expected = [*(message for _, message in files.values()), "unpacks to more than", "network.nodes"]
    for refusal, message in zip(json.loads(printed), expected, strict=True):
        assert message in str(refusal)
