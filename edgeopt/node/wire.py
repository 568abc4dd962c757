"""The binary format of a message: a header, then little-endian doubles. See docs/wire.md."""

import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from edgeopt.core import counts
from edgeopt.core.arrays import Array
from edgeopt.core.counts import MOST_PIECES, PIECE_VALUES

MAGIC = b"eo"
VERSION = 1
HEADER = struct.Struct("<2sBBIIHH")  # magic, version, kind, round, step, piece, pieces
ASK = 0x80  # set in the kind: "send me this again"
LARGEST = 1e300


class Kind(IntEnum):
    ROUND = 1  # a method's value, for neighbours
    PART = 2  # one node's share of a sum, for the node that adds
    TOTAL = 3  # what came of a sum, for all
    ROWS = 4  # a node's rows, for those that a gradient code has hold them


class Slot(NamedTuple):
    """Names one exchange or one sum of a run."""

    kind: Kind
    round: int
    step: int


@dataclass(frozen=True)
class Frame:
    slot: Slot
    ask: bool
    piece: int
    pieces: int
    values: Array


class Malformed(Exception):
    """The sender's fault: the message is dropped and counted."""


def encode(slot: Slot, values: Array) -> list[bytes]:
    # Receivers drop what is not finite, and a run that blows up must go on until a check says so.
    if not np.isfinite(values).all():
        values = np.nan_to_num(values, nan=LARGEST, posinf=LARGEST, neginf=-LARGEST)
    count = counts.pieces(len(values))
    return [
        HEADER.pack(MAGIC, VERSION, *slot, piece, count)
        + values[piece * PIECE_VALUES : (piece + 1) * PIECE_VALUES].astype("<f8", copy=False).tobytes()
        for piece in range(count)
    ]


def encode_ask(slot: Slot) -> bytes:
    return HEADER.pack(MAGIC, VERSION, slot.kind | ASK, slot.round, slot.step, 0, 1)


def decode(payload: bytes) -> Frame:
    count, spare = divmod(len(payload) - HEADER.size, 8)
    if spare or not 0 <= count <= PIECE_VALUES:
        raise Malformed(f"no message is {len(payload)} bytes long")
    magic, version, flags, k, step, piece, pieces = HEADER.unpack_from(payload)
    if (magic, version) != (MAGIC, VERSION):
        raise Malformed(f"not of format {VERSION}")
    if flags & ~ASK not in tuple(Kind):
        raise Malformed(f"there is no kind {flags}")
    if not piece < pieces <= MOST_PIECES or (piece < pieces - 1 and count < PIECE_VALUES):
        raise Malformed(f"{count} values cannot be piece {piece} of {pieces}")
    values = np.frombuffer(payload, "<f8", offset=HEADER.size)
    if not np.isfinite(values).all():
        raise Malformed("a value is not finite")
    return Frame(Slot(Kind(flags & ~ASK), k, step), bool(flags & ASK), piece, pieces, values)
