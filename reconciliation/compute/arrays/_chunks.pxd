# What all kernels share. They work on chunks of rows that stay in the first-level cache, in short plain loops that
# the compiler can vectorise. Indexing is unchecked, so each kernel checks its arguments before it lets go of the GIL.

from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.stdlib cimport realloc
from libc.string cimport memcpy

cdef extern from *:
    """
    #include <sys/mman.h>
    static inline void prefer_huge_pages(void* block, size_t size) {
    #ifdef MADV_HUGEPAGE
        size_t offset = (size_t)block % 4096;
        if (size >= 1 << 21) madvise((char*)block - offset, size + offset, MADV_HUGEPAGE);
    #endif
    }
    """
    void prefer_huge_pages(void* block, size_t size) noexcept nogil
    void prefetch "__builtin_prefetch"(const void* address) noexcept nogil

cdef enum:
    CHUNK = 128

ctypedef fused whole:
    int32_t
    int64_t

ctypedef fused real:
    float
    double


cdef inline Py_ssize_t chunks(Py_ssize_t size) noexcept nogil:
    """Return the number of chunks that hold so many rows."""
    return (size + CHUNK - 1) // CHUNK


cdef inline Py_ssize_t chunk_size(Py_ssize_t start, Py_ssize_t size) noexcept nogil:
    """Return the number of rows in the chunk that begins at `start`."""
    return min(<Py_ssize_t>CHUNK, size - start)


cdef inline int check_length(Py_ssize_t length, Py_ssize_t expected) except -1:
    if length != expected:
        raise ValueError(f"An array has {length} elements where {expected} are needed.")
    return 0


cdef inline int check_indices(const int32_t[::1] indices, Py_ssize_t size) except -1:
    """Raise unless every index is from 0 to `size` - 1."""
    cdef uint32_t highest = 0  # a negative index counts as a huge one
    cdef Py_ssize_t i
    for i in range(indices.shape[0]):  # this takes less time than getting the GIL back would
        highest = max(highest, <uint32_t>indices[i])
    if indices.shape[0] and highest >= min(size, <Py_ssize_t>0x80000000):
        raise IndexError(f"An index lies outside 0 to {size - 1}.")
    return 0


cdef inline int check_offsets(const int32_t[::1] offsets, Py_ssize_t size) except -1:
    """Raise unless the offsets rise within `size`. In Arrow's text, label i is from offsets[i] to offsets[i + 1]."""
    cdef int falls = 0
    cdef Py_ssize_t i, last = offsets.shape[0] - 1
    for i in range(last):
        falls |= offsets[i + 1] < offsets[i]
    if last < 0 or falls or offsets[0] < 0 or offsets[last] > size:
        raise IndexError("The offsets of some text lie outside its bytes.")
    return 0


cdef inline void* resized(void* block, size_t size) except NULL nogil:
    """Reallocate a block of memory, or raise MemoryError."""
    cdef void* moved = realloc(block, max(size, 1))
    if moved == NULL:
        with gil:
            raise MemoryError(f"{size:,} bytes could not be allocated")
    prefer_huge_pages(moved, size)  # a large table is read at random
    return moved


cdef inline int64_t bits_of(double value) noexcept nogil:
    cdef int64_t bits = 0
    memcpy(&bits, &value, 8)
    return bits


cdef inline uint64_t scramble(uint64_t word) noexcept nogil:
    """Mix the bits one to one, with the constants of SplitMix64."""
    word += 0x9E3779B97F4A7C15ULL
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9ULL
    word = (word ^ (word >> 27)) * 0x94D049BB133111EBULL
    return word ^ (word >> 31)


cdef inline uint64_t hash_bytes(const unsigned char* text, Py_ssize_t length, uint64_t seed) noexcept nogil:
    """Hash a text. Stored catalogs depend on the result, so it must not change."""
    cdef uint64_t word = 0, state = scramble(<uint64_t>length + (seed << 32))
    cdef Py_ssize_t i, done = 0
    while done + 8 <= length:
        memcpy(&word, text + done, 8)
        state = scramble(state ^ word)
        done += 8
    if done < length:
        word = 0
        for i in range(length - done):
            word |= <uint64_t>text[done + i] << (8 * i)
        state = scramble(state ^ word)
    return state
