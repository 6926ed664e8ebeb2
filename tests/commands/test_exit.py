"""Frozen objects must not make a library report leaks when Python ends."""

import subprocess
import sys
from importlib.util import find_spec

import pytest

FREEZES = ["freeze()", "freeze_at_exit()", "freeze_at_exit(); freeze()"]
IMPORTS = "import atexit, gc; from mibench._garbage import *"


def ending(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    return done.stdout.strip(), done.stderr


@pytest.mark.skipif(not find_spec("triton"), reason="Triton comes with PyTorch's CUDA build")
@pytest.mark.parametrize("freeze", FREEZES)
def test_triton_reports_no_leaks(freeze):
    assert ending(f"{IMPORTS}; import triton; {freeze}") == ("", "")


@pytest.mark.parametrize("freeze", FREEZES)
@pytest.mark.parametrize(("module", "is_frozen"), [("nanobind", False), ("other", True)])
def test_objects_stay_frozen_unless_nanobind_is_loaded(freeze, module, is_frozen):
    metaclass = f"meta = type('nb_type', (type,), dict(__module__='{module}'))"
    last = "atexit.register(lambda: print(gc.get_freeze_count() > 0))"
    assert ending(f"{IMPORTS}; {last}; {metaclass}; {freeze}") == (str(is_frozen), "")
