"""Spares Python's garbage collector the many objects that the libraries make on import."""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

MANY_MODULES = 100


@contextmanager
def importing() -> Iterator[None]:
    """Collect nothing within, and afterwards leave out what a large library has made."""
    was_enabled, n_modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > n_modules + MANY_MODULES:
            freeze()
        if was_enabled:
            gc.enable()


def freeze() -> None:
    """Later collections leave out all objects that exist now."""
    gc.freeze()
    atexit.register(_unfreeze_for_nanobind)


def close_unused_maps() -> None:
    """A finished study's files stay mapped until it is collected, and it may have been frozen."""
    gc.unfreeze()
    gc.collect()
    freeze()


def freeze_at_exit() -> None:
    """Skip the collection with which Python ends."""
    atexit.register(_unfreeze_for_nanobind)
    atexit.register(gc.freeze)  # the last to be registered runs first


def _unfreeze_for_nanobind() -> None:
    """Libraries built with nanobind, such as Triton, report frozen objects as leaks at exit."""
    if any(each.__module__ == "nanobind" for each in type.__subclasses__(type)):
        gc.unfreeze()
