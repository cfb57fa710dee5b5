"""Handing back to the system the memory that the compiler has freed."""

import ctypes
import platform


def trim() -> None:
    """glibc keeps a thread's freed memory for that thread, where no array of a fit can use it."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
