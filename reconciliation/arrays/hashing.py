"""64-bit hashes of labels, straight from Arrow's buffers. Stored catalogs depend on them, so they must not change."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from reconciliation.arrays.keys import Coded, as_text, whole_numbers

Hashes = NDArray[np.uint64]
_BYTE_MASKS = np.array([2 ** (8 * count) - 1 for count in range(9)], np.uint64)


def scramble(values: NDArray[Any]) -> Hashes:
    """A one-to-one mix of 64-bit words, with the constants of SplitMix64."""
    mixed = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))


def hash_text(labels: pa.Array, seed: int = 0) -> Hashes:
    labels = as_text(labels)
    if not len(labels):
        return np.zeros(0, np.uint64)
    offsets = np.frombuffer(labels.buffers()[1], np.int32, len(labels) + 1, 4 * labels.offset)
    starts, lengths = offsets[:-1] - offsets[0], np.diff(offsets)
    padded = np.zeros(offsets[-1] - offsets[0] + 8, np.uint8)
    padded[:-8] = np.frombuffer(labels.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]]
    words: Hashes = np.ndarray(len(padded) - 7, "<u8", padded, strides=1)  # the eight bytes from each position
    hashes, shortest = scramble(lengths.astype(np.int64) + (seed << 32)), lengths.min()
    for done in range(0, lengths.max(), 8):
        rows = slice(None) if done < shortest else np.flatnonzero(lengths > done)
        word = words[starts[rows] + done] & _BYTE_MASKS[np.minimum(lengths[rows] - done, 8)]
        hashes[rows] = scramble(hashes[rows] ^ word)
    return hashes


def hash_labels(labels: pa.Array) -> Hashes:
    """Hashes that are comparable only between columns of one kind: whole numbers, or else text."""
    numbers = whole_numbers(labels)
    return hash_text(labels) if numbers is None else scramble(numbers)


def hash_rows(columns: Iterable[Coded], rows: int, hashed: Callable[[pa.Array], Hashes] = hash_labels) -> Hashes:
    """With `hash_text`, rows of different tables can be compared."""
    total = np.zeros(rows, np.uint64)
    for position, (codes, labels) in enumerate(columns):
        total += scramble(hashed(labels) + np.uint64(position + 1)).take(codes)
    return total


def find_hashes(wanted: Hashes, among: Hashes) -> NDArray[np.intp]:
    """Where each hash stands among sorted ones, or -1."""
    at = np.full(len(wanted), -1)
    if len(among):
        order = np.argsort(wanted)  # searching in order keeps to the cache
        at[order] = np.searchsorted(among, wanted[order]).clip(max=len(among) - 1)
        at[among[at] != wanted] = -1
    return at
