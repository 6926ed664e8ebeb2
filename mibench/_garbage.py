"""Spares Python's garbage collector the many objects that the libraries make on import."""

import atexit
import gc


def freeze() -> None:
    """Later collections leave out all objects that exist now."""
    gc.freeze()
    atexit.register(_unfreeze_for_nanobind)


def freeze_at_exit() -> None:
    """Skip the collection with which Python ends."""
    atexit.register(_unfreeze_for_nanobind)
    atexit.register(gc.freeze)  # the last to be registered runs first


def _unfreeze_for_nanobind() -> None:
    """Libraries built with nanobind, such as Triton, report frozen objects as leaks at exit."""
    if any(each.__module__ == "nanobind" for each in type.__subclasses__(type)):
        gc.unfreeze()
