import bz2
import gzip
import io

import numpy as np
import pytest

from edgeopt.data import read_text
from edgeopt.errors import InputError

TEXT = "Küche,°C €\n1,2\n"
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_way_of_saving_gives_the_same_text(tmp_path, encoding, ending, pack):
    path = tmp_path / "file"
    path.write_bytes(pack(TEXT.replace("\n", ending).encode(encoding)))
    assert read_text(path) == TEXT


def test_one_windows_letter_in_utf8_spoils_no_other(tmp_path):
    path = tmp_path / "file"
    path.write_bytes("Küche ".encode() + "café".encode("cp1252"))
    assert read_text(path) == "Küche café"


def npz():
    buffer = io.BytesIO()
    np.savez(buffer, x=np.ones(3))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (npz(), "zip archive"),
        (bytes(range(256)), "binary"),
        (gzip.compress(b"a,b\n" * 100)[:-9], "incomplete archive"),
        (bz2.compress(b"a,b\n" * 100)[:-9], "incomplete archive"),
    ],
    ids=["npz", "binary", "cut gzip", "cut bzip2"],
)
def test_what_is_not_text_is_refused(tmp_path, data, message):
    path = tmp_path / "file"
    path.write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(path)


def test_a_path_that_is_no_file_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match=r"cannot be read|does not exist"):
        read_text(tmp_path / "file" / "below")
