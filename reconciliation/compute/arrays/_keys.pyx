"""Numbers distinct integers, texts and rows, from 0 in the order in which they are first seen."""

cimport cython
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcmp, memcpy, memset

from reconciliation.compute.arrays._chunks cimport (
    CHUNK, check_indices, check_length, check_offsets, chunk_size, chunks, hash_bytes, prefetch, resized, whole,
)

import numpy as np

cdef enum:
    CACHED_KEYS = 32768  # a larger table is worth prefetching from


cdef inline Py_ssize_t home(int64_t key, int shift) noexcept nogil:
    """Return the slot at which the search for a key begins."""
    return ((<uint64_t>key ^ (<uint64_t>key >> 29)) * 0x9E3779B97F4A7C15ULL) >> shift


cdef inline Py_ssize_t slot_of(Numbering table, int64_t key) noexcept nogil:
    """Return the slot that holds the key, or else the free one that would."""
    cdef Py_ssize_t slot = home(key, table.shift)
    while table.slots[slot] >= 0 and table.known[table.slots[slot]] != key:
        slot = (slot + 1) & (table.capacity - 1)
    return slot


cdef inline int32_t number_of(Numbering table, int64_t key) noexcept nogil:
    """Return the key's number, and add the key if it is new. Room for it must have been reserved."""
    cdef Py_ssize_t slot = slot_of(table, key)
    if table.slots[slot] < 0:
        table.slots[slot] = <int32_t>table.count
        table.known[table.count] = key
        table.count += 1
    return table.slots[slot]


cdef inline void prefetch_chunk(Numbering table, const int64_t* keys, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t j
    if table.count > CACHED_KEYS:
        for j in range(size):
            prefetch(&table.slots[home(keys[j], table.shift)])
        for j in range(size):
            prefetch(&table.known[max(table.slots[home(keys[j], table.shift)], 0)])


@cython.final
cdef class Numbering:
    """Numbers 64-bit integers in a hash table. Threads can share one only to `find`."""

    def __cinit__(self):
        self.reserve(CHUNK)

    def __dealloc__(self):
        free(self.slots)
        free(self.known)

    def __len__(self):
        return self.count

    cdef int reserve(self, Py_ssize_t new_keys) except -1 nogil:
        """Grow the table, if need be, so that it has room for so many new keys."""
        cdef Py_ssize_t slot, old_capacity = self.capacity, capacity = 2
        cdef int32_t* old_slots = self.slots
        cdef int shift = 63
        # A collision costs a mispredicted branch, so a table that fits the cache is kept emptier.
        cdef Py_ssize_t needed = max(
            2 * (self.count + new_keys), 8 * min(self.count + new_keys, <Py_ssize_t>CACHED_KEYS // 2)
        )
        if needed <= self.capacity:
            return 0
        if self.count + new_keys > INT32_MAX:
            with gil:
                raise MemoryError("There are too many distinct keys to number.")
        while capacity < needed:
            capacity, shift = 2 * capacity, shift - 1
        self.known = <int64_t*>resized(self.known, capacity // 2 * sizeof(int64_t))
        self.slots = <int32_t*>resized(NULL, capacity * sizeof(int32_t))
        self.capacity, self.shift = capacity, shift
        memset(self.slots, 0xFF, capacity * sizeof(int32_t))
        for slot in range(old_capacity):
            if old_slots[slot] >= 0:
                self.slots[slot_of(self, self.known[old_slots[slot]])] = old_slots[slot]
        free(old_slots)
        return 0

    cdef int add_chunk(self, const int64_t* keys, Py_ssize_t size, int32_t* numbers) except -1 nogil:
        cdef Py_ssize_t j
        self.reserve(size)
        prefetch_chunk(self, keys, size)
        for j in range(size):
            numbers[j] = number_of(self, keys[j])
        return 0

    def add(self, const int64_t[::1] keys):
        """Return each key's number. A new key gets the next one."""
        result = np.empty(keys.shape[0], np.int32)
        cdef int32_t[::1] numbers = result
        cdef Py_ssize_t nth, start
        with nogil:
            for nth in range(chunks(keys.shape[0])):
                start = nth * CHUNK
                self.add_chunk(&keys[start], chunk_size(start, keys.shape[0]), &numbers[start])
        return result

    def find(self, const int64_t[::1] keys):
        """Return each key's number, or -1 for a key that was never added."""
        result = np.empty(keys.shape[0], np.int32)
        cdef int32_t[::1] numbers = result
        cdef Py_ssize_t nth, start, i, size
        with nogil:
            for nth in range(chunks(keys.shape[0])):
                start = nth * CHUNK
                size = chunk_size(start, keys.shape[0])
                prefetch_chunk(self, &keys[start], size)
                for i in range(start, start + size):
                    numbers[i] = self.slots[slot_of(self, keys[i])]
        return result

    def pair(self, int32_t[::1] numbers, const int32_t[::1] labels, const int32_t[::1] codes, bint adding):
        """Replace each number by that of its pair with `labels[code]`. A new pair is added, or else gets -1.

        Sorted rows mostly have the pair of the row before, or the one that was added next, and need no hashing then.
        """
        check_length(codes.shape[0], numbers.shape[0])
        check_indices(codes, labels.shape[0])
        cdef int64_t keys[CHUNK]
        cdef Py_ssize_t nth, start, j, size, latest = -1, hashed = 0
        with nogil:
            for nth in range(chunks(numbers.shape[0])):
                start, size = nth * CHUNK, chunk_size(nth * CHUNK, numbers.shape[0])
                for j in range(size):  # a -1 on either side makes the pair negative, which no known pair is
                    keys[j] = <int64_t>(<uint64_t>numbers[start + j] << 32) | labels[codes[start + j]]
                if adding:
                    self.reserve(size)
                if hashed > CHUNK // 8:
                    prefetch_chunk(self, keys, size)
                hashed = 0
                for j in range(size):
                    if latest + 1 < self.count and self.known[latest + 1] == keys[j]:
                        latest += 1
                    elif latest < 0 or self.known[latest] != keys[j]:
                        latest = number_of(self, keys[j]) if adding else self.slots[slot_of(self, keys[j])]
                        hashed += 1
                    numbers[start + j] = <int32_t>latest

    def expect(self, Py_ssize_t new_keys):
        """Make room at once for so many new keys."""
        self.reserve(max(new_keys, 0))

    def keys(self):
        """Return the keys in order of their numbers."""
        result = np.empty(self.count, np.int64)
        cdef int64_t[::1] keys = result
        memcpy(&keys[0], self.known, self.count * sizeof(int64_t))
        return result


@cython.final
cdef class TextNumbering:
    """Numbers texts in Arrow's layout. A text whose hash another has taken tries the next integer, and so on."""

    cdef Numbering hashes
    cdef int32_t* offsets
    cdef uint8_t* data
    cdef Py_ssize_t offsets_room, data_room
    cdef uint64_t mask

    def __cinit__(self, int hash_bits=64):
        """Fewer `hash_bits` make collisions common enough to test."""
        self.hashes = Numbering()
        self.mask = 2**<object>hash_bits - 1
        self.reserve(0)
        self.offsets[0] = 0

    def __dealloc__(self):
        free(self.offsets)
        free(self.data)

    def __len__(self):
        return self.hashes.count

    cdef int reserve(self, Py_ssize_t data_size) except -1 nogil:
        """Make room for one more text, and for so many bytes in all."""
        if data_size > INT32_MAX:
            with gil:
                raise MemoryError("The distinct labels of one column take more than 2 GiB.")
        self.hashes.reserve(1)
        if self.hashes.count + 2 > self.offsets_room:
            self.offsets = <int32_t*>resized(self.offsets, 2 * (self.hashes.count + 2) * sizeof(int32_t))
            self.offsets_room = 2 * (self.hashes.count + 2)
        if data_size >= self.data_room:
            self.data = <uint8_t*>resized(self.data, 2 * data_size + 1)
            self.data_room = 2 * data_size + 1
        return 0

    cdef int32_t number(self, const uint8_t* text, int32_t length, bint adding) except -2 nogil:
        cdef uint64_t key = hash_bytes(text, length, 0) & self.mask
        cdef int32_t end, candidate = self.hashes.slots[slot_of(self.hashes, <int64_t>key)]
        while candidate >= 0:
            if self.offsets[candidate + 1] - self.offsets[candidate] == length:
                if length == 0 or memcmp(self.data + self.offsets[candidate], text, length) == 0:
                    return candidate
            key += 1
            candidate = self.hashes.slots[slot_of(self.hashes, <int64_t>key)]
        if not adding:
            return -1
        end = self.offsets[self.hashes.count]
        self.reserve(<Py_ssize_t>end + length)
        if length:
            memcpy(self.data + end, text, length)
        self.offsets[self.hashes.count + 1] = end + length
        return number_of(self.hashes, <int64_t>key)

    def numbers(self, const int32_t[::1] offsets, const uint8_t[::1] data, bint adding):
        """Return each text's number. A new text is added, or else gets -1."""
        check_offsets(offsets, data.shape[0])
        result = np.empty(offsets.shape[0] - 1, np.int32)
        cdef int32_t[::1] numbers = result
        cdef Py_ssize_t i
        with nogil:
            for i in range(numbers.shape[0]):
                numbers[i] = self.number(&data[offsets[i]], offsets[i + 1] - offsets[i], adding)
        return result

    def buffers(self):
        """Return the offsets and bytes of the texts."""
        cdef Py_ssize_t count = self.hashes.count
        return (<char*>self.offsets)[:(count + 1) * sizeof(int32_t)], (<char*>self.data)[:self.offsets[count]]


def extremes(const whole[::1] values):
    """Return the lowest and the highest value."""
    if not values.shape[0]:
        raise ValueError("There are no values.")
    cdef whole low = values[0], high = values[0]
    cdef Py_ssize_t i
    with nogil:
        for i in range(values.shape[0]):
            low = min(low, values[i])
            high = max(high, values[i])
    return low, high


def used_codes(const int32_t[::1] codes, Py_ssize_t size):
    """Flag each of `size` labels that some code points to."""
    check_indices(codes, size)
    result = np.zeros(size, np.uint8)
    cdef uint8_t[::1] used = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(codes.shape[0]):
            used[codes[i]] = 1
    return result.view(bool)


def number_pairs(
    int32_t[::1] numbers, Py_ssize_t count, const whole[::1] values, int64_t low, Py_ssize_t span, bint renumber
):
    """Replace each of `count` numbers by one for its pair with a value, which is among the `span` from `low` on.

    With `renumber`, the pairs are numbered as they come, and the first row of each is returned. Otherwise every
    possible pair has a number.
    """
    cdef Py_ssize_t nth, start, i, j, size, rows = numbers.shape[0]
    check_length(values.shape[0], rows)
    if not (0 < count <= INT32_MAX and 0 < span <= INT32_MAX and rows <= INT32_MAX):
        raise ValueError("There are too many rows or labels to number at once.")
    cdef uint32_t pair, width = span, pairs = min(count * span, <Py_ssize_t>INT32_MAX)
    if not renumber:
        with nogil:
            for i in range(rows):
                numbers[i] = <int32_t>(<uint32_t>numbers[i] * width + <uint32_t>(values[i] - low))
        return None
    # Few enough pairs get a slot each, and need no hashing.
    cdef bint direct = pairs <= direct_limit(rows)
    cdef int32_t[::1] slots = np.full(pairs if direct else 0, -1, np.int32)
    cdef Numbering hashed = Numbering()
    firsts = np.empty(min(rows, pairs) if direct else rows, np.int32)
    cdef int32_t[::1] first = firsts
    cdef int32_t seen = 0
    cdef int64_t keys[CHUNK]
    with nogil:
        for i in range(rows if direct else 0):
            pair = <uint32_t>numbers[i] * width + <uint32_t>(values[i] - low)
            if pair >= pairs:
                with gil:
                    raise IndexError("A number or a value lies outside its range.")
            if slots[pair] < 0:
                slots[pair] = seen
                first[seen] = <int32_t>i
                seen += 1
            numbers[i] = slots[pair]
        for nth in range(0 if direct else chunks(rows)):
            start = nth * CHUNK
            size = chunk_size(start, rows)
            for j in range(size):
                keys[j] = numbers[start + j] * span + (values[start + j] - low)
            hashed.add_chunk(keys, size, &numbers[start])
            for i in range(start, start + size):
                if numbers[i] == seen:
                    first[seen] = <int32_t>i
                    seen += 1
    return firsts[:seen]


cpdef Py_ssize_t direct_limit(Py_ssize_t rows):
    """Return the most pairs that get a slot each, and so need no hashing, among so many rows."""
    return min(max(2 * rows, 4096), <Py_ssize_t>INT32_MAX - 1)
