"""Returning freed memory to the system, which glibc would otherwise keep between two plans."""

import ctypes

_LIBC = ctypes.CDLL(None)


def trim_heap() -> None:
    """Does nothing with another C library."""
    if trim := getattr(_LIBC, "malloc_trim", None):
        trim(ctypes.c_size_t(0))
