from libc.stdint cimport int32_t, int64_t


cdef class Numbering:
    cdef int32_t* slots  # a key's number, or -1
    cdef int64_t* known  # by number
    cdef Py_ssize_t count, capacity
    cdef int shift

    cdef int reserve(self, Py_ssize_t new_keys) except -1 nogil
    cdef int add_chunk(self, const int64_t* keys, Py_ssize_t size, int32_t* numbers) except -1 nogil
