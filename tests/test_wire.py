import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeopt.node import wire
from edgeopt.node.inbox import Inbox
from edgeopt.node.wire import Kind, Slot

seeded = settings(derandomize=True, deadline=None, database=None)

# Format 1, written out from docs/wire.md: round 7, step 1, the values 1.5 and −2.
SAMPLE = bytes.fromhex("656f 01 01 07000000 01000000 0000 0100 000000000000f83f 00000000000000c0")


def test_the_sample_of_format_1():
    frame = wire.decode(SAMPLE)
    assert (frame.slot, frame.ask, frame.values.tolist()) == (Slot(Kind.ROUND, 7, 1), False, [1.5, -2])
    assert wire.encode(frame.slot, frame.values) == [SAMPLE]


@seeded
@given(
    st.builds(Slot, st.sampled_from(Kind), st.integers(0, 2**32 - 1), st.integers(0, 2**32 - 1)),
    st.lists(st.floats(allow_nan=False, allow_infinity=False)),
)
def test_values_survive_exactly(slot, values):
    (payload,) = wire.encode(slot, np.array(values))
    assert (wire.decode(payload).slot, wire.decode(payload).values.tolist()) == (slot, values)
    assert wire.decode(wire.encode_ask(slot)).ask


@seeded
@given(st.integers(0, len(SAMPLE)), st.binary(max_size=40), st.integers(0, len(SAMPLE)))
def test_a_damaged_message_is_refused_or_sound(start, noise, end):
    with suppress(wire.Malformed):
        frame = wire.decode(SAMPLE[:start] + noise + SAMPLE[end:])
        assert np.isfinite(frame.values).all()
        assert frame.piece < frame.pieces <= wire.MOST_PIECES


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        SAMPLE[:-1],
        b"eo\x02" + SAMPLE[3:],
        SAMPLE + struct.pack("<d", np.nan),
        SAMPLE + bytes(8 * 32_000),
    ],
    ids=["empty", "cut", "newer", "nan", "oversized"],
)
def test_what_is_refused(payload):
    with pytest.raises(wire.Malformed):
        wire.decode(payload)


def test_large_values_travel_in_pieces_in_any_order():
    slot, values, inbox = Slot(Kind.PART, 0, 1), np.arange(70_000.0), Inbox()
    pieces = wire.encode(slot, values)
    assert [len(piece) for piece in pieces] == [256_016, 256_016, 48_016]
    for piece in [pieces[2], pieces[0], pieces[0], pieces[1]]:
        assert inbox.missing(slot, {4}) == {4}
        inbox.add(4, wire.decode(piece))
    assert (inbox.close(slot)[4] == values).all()
