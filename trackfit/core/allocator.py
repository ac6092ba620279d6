"""A setting of the C allocator, for a process that is trackfit's own."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def keep_freed_memory() -> None:
    """glibc gives each chunk's arrays back to the system, which must then map and zero pages for the next chunk's."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 2**25)  # the most that it allows
        mallopt(_TRIM_THRESHOLD, 2**28)
