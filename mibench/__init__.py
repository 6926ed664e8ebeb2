"""Fast, leak-proof motor-imagery EEG studies. See docs/reference/python.md for the names below."""

import sys
import time
from importlib import import_module
from typing import TYPE_CHECKING, Any

from mibench.errors import MibenchError
from mibench.moved import OldNames

if TYPE_CHECKING:
    from mibench.api import load_decoder, run
    from mibench.decoder import Decoder
    from mibench.estimator import Classifier

__version__ = "0.3.0"
__all__ = ["Classifier", "Decoder", "MibenchError", "load_decoder", "run"]

IMPORTED = time.time()  # a file of ours that is edited later may not be the code that runs
sys.meta_path.insert(0, OldNames())

# Imported on first use, so that the command starts at once.
_HOMES = {
    "run": "api",
    "load_decoder": "api",
    "Decoder": "decoder",
    "Classifier": "estimator",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mibench' has no attribute {name!r}")
    return getattr(import_module(f"mibench.{_HOMES[name]}"), name)
