from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int32_t


cdef void *address(object array, Py_ssize_t itemsize) except? NULL:
    """Where a C-contiguous array's entries are, or NULL for None. The caller keeps it alive.

    Making a typed memoryview takes longer than predicting one row.
    """
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
    PyBuffer_Release(&view)
    if view.itemsize != itemsize:
        raise TypeError(f"expected entries of {itemsize} bytes")
    return view.buf


cdef inline double *doubles(object array) except? NULL:
    return <double *>address(array, sizeof(double))


cdef inline int32_t *indices(object array) except? NULL:
    return <int32_t *>address(array, sizeof(int32_t))
