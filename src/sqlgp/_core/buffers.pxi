# Checked access to the callers' arrays. A typed memoryview checks dtype and writability too, but
# making one takes longer than predicting a row.

from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS,
    PyBUF_FORMAT,
    PyBuffer_Release,
    PyObject_GetBuffer,
)
from libc.stdint cimport int32_t, int64_t


cdef inline int require(bint condition, const char *rule) except -1:
    if not condition:
        raise ValueError(rule.decode())
    return 0


cdef void *address(object array, bint is_real, Py_ssize_t itemsize, Py_ssize_t size,
                   bint written) except? NULL:
    """Where a C-contiguous array of `size` entries is. The caller keeps the array alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    # One letter alone means the native byte order and alignment.
    cdef char code = view.format[0] if view.format[1] == 0 else 0
    cdef bint is_integer = code == c"i" or code == c"l" or code == c"q"
    PyBuffer_Release(&view)
    if view.itemsize != itemsize or not (code == c"d" if is_real else is_integer):
        raise TypeError(f"expected native {'float' if is_real else 'int'}{8 * itemsize} entries")
    if view.len != size * itemsize:
        raise ValueError(f"expected {size} entries, not {view.len // itemsize}")
    require(not (written and view.readonly), "the output is read-only")
    return view.buf


cdef inline const double *reals(object array, Py_ssize_t size) except? NULL:
    return <double *>address(array, True, sizeof(double), size, False)


cdef inline double *output(object array, Py_ssize_t size) except? NULL:
    return <double *>address(array, True, sizeof(double), size, True)


cdef inline double *optional_output(object array, Py_ssize_t size) except? NULL:
    return NULL if array is None else output(array, size)


cdef inline const int64_t *integers(object array, Py_ssize_t size) except? NULL:
    return <int64_t *>address(array, False, sizeof(int64_t), size, False)


cdef inline int32_t *index_output(object array, Py_ssize_t size) except? NULL:
    return <int32_t *>address(array, False, sizeof(int32_t), size, True)


cdef inline const int32_t *indices(object array, Py_ssize_t size, int32_t low,
                                   int32_t end) except? NULL:
    """Entries that all lie in [low, end)."""
    cdef const int32_t *entries = <int32_t *>address(array, False, sizeof(int32_t), size, False)
    cdef int outside = 0
    cdef Py_ssize_t i
    for i in range(size):
        outside |= (entries[i] < low) | (entries[i] >= end)
    require(not outside, "an index is out of range")
    return entries
