"""The handler through which XLA runs a step, by its foreign function interface (FFI).

The structs are the leading fields of those in XLA's xla/ffi/api/c_api.h, versions 0.1 to 0.5, so
building needs no header of XLA's. A call has the attributes `key` and `step`, the arguments
(factor, given) and one result. All have the same leading axes, of vmap, on which an argument may
have length 1. The factor is in 32-bit words, since JAX may have no 64-bit types.
"""

from cpython.pycapsule cimport PyCapsule_New
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc

from gmrfcore.linalg._steps cimport DONE, FACTOR, NO_MEMORY, run_step

cdef enum:
    METADATA = 1  # a kind of Extension
    SINGLE = 11  # a Buffer's dtype
    INVALID_ARGUMENT = 3
    RESOURCE_EXHAUSTED = 8

cdef struct Version:
    size_t struct_size
    void* extensions
    int major
    int minor

cdef struct Metadata:
    size_t struct_size
    Version version
    unsigned int traits

cdef struct Extension:
    size_t struct_size
    int kind
    void* next
    Metadata* metadata  # if that is its kind

cdef struct Error:
    size_t struct_size
    void* extensions
    const char* message
    int code

cdef struct Api:
    size_t struct_size
    void* extensions
    Version version
    void* internal
    void* (*create_error)(Error*) noexcept nogil

cdef struct Buffer:
    size_t struct_size
    void* extensions
    int dtype
    char* data
    int64_t rank
    int64_t* shape

cdef struct Buffers:
    size_t struct_size
    void* extensions
    int64_t count
    int* kinds
    Buffer** items

cdef struct Scalar:
    int dtype
    int64_t* value

cdef struct Attributes:
    size_t struct_size
    void* extensions
    int64_t count
    int* kinds
    void** names
    Scalar** items  # sorted by name

cdef struct Frame:
    size_t struct_size
    Extension* extensions
    Api* api
    void* context
    int stage
    Buffers arguments
    Buffers results
    Attributes attributes

cdef int minor_version = 0


def handler(int minor):
    """A capsule of the handler, which from now on tells XLA that it is of version 0.minor."""
    global minor_version
    minor_version = minor
    return PyCapsule_New(<void*>_handle, NULL, NULL)


cdef void* _handle(Frame* frame) noexcept nogil:
    cdef Metadata* metadata
    cdef Error error
    if frame.extensions != NULL and frame.extensions.kind == METADATA:
        metadata = frame.extensions.metadata
        metadata.version, metadata.traits = Version(sizeof(Version), NULL, 0, minor_version), 0
        return NULL
    cdef int status = _run_batch(
        frame.attributes.items[0].value[0], <int>frame.attributes.items[1].value[0],
        frame.arguments.items[0], frame.arguments.items[1], frame.results.items[0],
    )
    if status == DONE:
        return NULL
    error.struct_size, error.extensions = sizeof(Error), NULL
    if status == NO_MEMORY:
        error.code, error.message = RESOURCE_EXHAUSTED, "gmrfcore ran out of memory."
    else:
        error.code = INVALID_ARGUMENT
        error.message = "This program's gmrfcore.jax.Precision has not been made in this process."
    return frame.api.create_error(&error)


cdef int _run_batch(
    int64_t key, int step, const Buffer* factor, const Buffer* given, const Buffer* result
) noexcept nogil:
    """Each buffer has one axis of its own, the last. Single precision is computed in double."""
    cdef Py_ssize_t item, k, n_items = 1, last = result.rank - 1
    cdef Py_ssize_t n_factor = factor.shape[last] // 2, n_given = given.shape[last]
    cdef Py_ssize_t n_result = result.shape[last] // (2 if step == FACTOR else 1)
    cdef bint widens = given.dtype == SINGLE, narrows = result.dtype == SINGLE
    cdef double* scratch = <double*>malloc(
        (widens * n_given + narrows * n_result + 1) * sizeof(double)
    )
    cdef Py_ssize_t start
    cdef double* source
    cdef double* target
    cdef int status = DONE
    if scratch == NULL:
        return NO_MEMORY
    for k in range(last):
        n_items *= result.shape[k]
    for item in range(n_items):
        start = _broadcast(item, result, given) * n_given
        source = scratch if widens else <double*>given.data + start
        target = scratch + widens * n_given if narrows else <double*>result.data + item * n_result
        for k in range(widens * n_given):
            source[k] = (<float*>given.data)[start + k]
        status = run_step(
            key, step, <double*>factor.data + _broadcast(item, result, factor) * n_factor, n_factor,
            source, n_given, target, n_result,
        )
        if status != DONE:
            break
        for k in range(narrows * n_result):
            (<float*>result.data)[item * n_result + k] = <float>target[k]
    free(scratch)
    return status


cdef Py_ssize_t _broadcast(
    Py_ssize_t item, const Buffer* result, const Buffer* argument
) noexcept nogil:
    """Which of the argument's items goes with this one of the result's."""
    cdef Py_ssize_t axis, own = 0, stride = 1
    for axis in range(result.rank - 2, -1, -1):
        if argument.shape[axis] > 1:
            own += item % result.shape[axis] * stride
        item //= result.shape[axis]
        stride *= argument.shape[axis]
    return own
