"""Tests grouping, hashing and searching against their references."""

import pickle
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from reconciliation.compute.arrays._components import Components
from reconciliation.compute.arrays._cycles import find_lags
from reconciliation.compute.arrays._keys import TextNumbering
from reconciliation.compute.arrays.buffers import text_buffers
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.hashing import SortedHashes, hash_rows, hash_text
from reconciliation.compute.arrays.keys import KeyIndex, encode
from reconciliation.data.checks._duplicates import deal, repeats
from reconciliation.data.scanner import distinct_rows
from tests.compute import reference

seeded = pytest.mark.parametrize("seed", range(30))


def texts(random, size):
    return ["".join(random.choice(list("ab é\x00"), random.integers(20))) for _ in range(size)]


def drawn_column(random, rows):
    pattern = [
        np.zeros(rows, int),
        np.arange(rows) // random.integers(1, 3000),
        np.arange(rows) % random.integers(1, 300),
        random.integers(random.choice([2, 50, 10**5]), size=rows),
    ][random.choice(4, p=[0.1, 0.4, 0.3, 0.2])]
    if rows:  # a stray row, which no cycle may paper over
        pattern[random.integers(rows)] += 1
    dtype = random.choice(["int32", "int64"])
    if random.random() < 0.3:  # labels from the whole range of the type
        ends = np.iinfo(dtype)
        return np.append([ends.min, ends.max], random.integers(ends.min, ends.max, 10**5 + 2)).astype(dtype)[pattern]
    return (pattern * random.choice([1, 7]) - 40).astype(dtype)


@pytest.mark.parametrize("seed", range(120))
def test_grouping(seed):
    random = np.random.default_rng(seed)
    rows = int(random.choice([0, 1, 130, 4096, 9001, 40_000]))
    columns = [drawn_column(random, rows) for _ in range(random.choice([0, 1, 2, 3, 4, 20]))]
    numbers, firsts = group(columns, rows)
    keys = list(zip(*(column.tolist() for column in columns))) if columns else [()] * rows
    assert (numbers.tolist(), firsts.tolist()) == reference.numbered(keys)


@pytest.mark.parametrize("period", [1, 7, 79, 547])
def test_sorted_rows_are_seldom_looked_up(period):
    rows = np.arange(200_000)
    assert (find_lags([rows // 50_000, (rows % period).astype(np.int32)], len(rows)) > 0).mean() > 0.95


@seeded
def test_an_index_of_keys(seed):
    random = np.random.default_rng(seed)
    index = KeyIndex.empty(["text", "day", "id"][: seed % 4])
    seen = {}
    labels = pa.array(texts(random, 12))
    for _ in range(5):
        rows = int(random.integers(1, 200))
        columns = {
            "text": labels.take(random.integers(12, size=rows)).dictionary_encode(),
            "day": pa.array(random.integers(20_000, 20_003, rows, np.int32)).view(pa.date32()),
            "id": pa.array(random.integers(-2, 2, rows), random.choice([pa.int8(), pa.int64(), pa.float64()])),
        }
        columns = dict(list(columns.items())[: seed % 4])
        wanted = list(zip(*(column.cast(pa.string()).to_pylist() for column in columns.values()))) or [()] * rows
        local, keys = distinct_rows(columns, rows)
        index = pickle.loads(pickle.dumps(index))
        assert index.find(keys)[local].tolist() == [seen.get(key, -1) for key in wanted]
        assert index.add(keys)[local].tolist() == [seen.setdefault(key, len(seen)) for key in wanted]
    assert [tuple(key.values()) for key in index.keys().records(range(index.size))] == list(seen)


@seeded
def test_texts_that_share_a_hash_stay_apart(seed):
    labels = texts(np.random.default_rng(seed), 300)
    numbering = TextNumbering(hash_bits=3)
    numbers = numbering.numbers(*text_buffers(pa.array(labels)), True).tolist()
    assert numbers == reference.numbered(labels)[0]
    assert numbering.numbers(*text_buffers(pa.array([*labels, "absent"])[5:]), False).tolist() == [*numbers[5:], -1]


@seeded
def test_hashes(seed):
    random = np.random.default_rng(seed)
    labels = texts(random, 50)
    ids = random.integers(-9, 9, 47).astype(random.choice(["int32", "int64"]))
    assert hash_text(pa.array(labels)[3:], seed).tolist() == [reference.hash_text(text, seed) for text in labels[3:]]
    expected = []
    for label, number in zip(labels[3:], ids.tolist()):
        label_term = reference.scramble(reference.hash_text(label, 0) + reference.scramble(0))
        number_term = reference.scramble(number + reference.scramble(1))
        expected.append((label_term + number_term) % 2**64)
    assert hash_rows([encode(pa.array(labels[3:])), ids], 47).tolist() == expected


def drawn_hashes(random, size):
    """Draw even hashes, as they should be, or ones that are crowded into a corner and repeated."""
    top = [5, 2**20, 2**64 - 1][random.integers(3)]
    hashes = random.integers(0, top, size, np.uint64, endpoint=True)
    return ~hashes if random.random() < 0.3 else hashes


@seeded
def test_finding_hashes(seed):
    random = np.random.default_rng(seed)
    among = np.sort(drawn_hashes(random, random.choice([0, 1, 2, 3000])))
    wanted = np.concatenate([random.permutation(among), drawn_hashes(random, 300), np.array([0, 2**64 - 1], np.uint64)])
    assert np.array_equal(
        SortedHashes(among).find(wanted), np.where(np.isin(wanted, among), np.searchsorted(among, wanted), -1)
    )


@seeded
def test_repeated_hashes(seed):
    random = np.random.default_rng(seed)
    runs = [drawn_hashes(random, random.choice([0, 1, 900])) for _ in range(3)]
    runs.append(runs[0][:4])
    ends = np.cumsum([0, *map(len, runs)])
    dealt = np.empty(sum(map(len, runs)), np.uint64)
    starts = [deal(np.array_split(run, 2), dealt[start:stop]) + start for run, start, stop in zip(runs, ends, ends[1:])]
    every = Counter(np.concatenate(runs).tolist())
    assert Counter(dealt.tolist()) == every
    assert Counter(repeats(dealt, np.array(starts)).tolist()) == every - Counter(every.keys())


@seeded
def test_components(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(1, 300))
    ends = random.integers(size, size=(2, random.integers(size + 1)), dtype=np.int32)
    links = sp.coo_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))  # of constraints and classes
    expected = connected_components(sp.block_array([[None, links], [links.T, None]]), directed=False)[1]
    by_entry = Components(size, size)
    by_row = Components(size, size)
    rows = links.tocsr()
    by_entry.add(*ends, 0, 0)
    by_row.add_rows(rows.indptr, rows.indices)
    for of_constraint, of_class in (by_entry.numbers(), by_row.numbers()):
        assert of_constraint.tolist() == reference.numbered(expected[:size].tolist())[0]
        assert of_class.tolist() == np.minimum(expected[size:], expected[:size].max() + 1).tolist()
