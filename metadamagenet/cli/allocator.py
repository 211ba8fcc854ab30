"""Tunes the process's memory handling. Only the command does this: a library must leave its host's alone."""

import ctypes
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def keep_freed_memory() -> None:
    """Reuses large activations' memory. Taking it from the kernel anew costs up to half of a forward pass."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 2**30)
        mallopt(_M_ARENA_MAX, 1)


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Libraries' objects live to the end. The collector would spend seconds on going through them."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
