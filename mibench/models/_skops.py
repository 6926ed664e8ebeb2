"""Fitted scikit-learn estimators as bytes, through skops, so that loading needs no pickle."""

import io
import json
import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import Any
from zipfile import ZipFile, ZipInfo

from mibench.errors import MibenchError
from mibench.settings import locate

_LIBRARIES = {"sklearn", "pyriemann", "mne", "numpy", "scipy", "mibench"}
# Other functions of these libraries can read files or run programs, as `numpy.load` does.
_WITH_PURE_FUNCTIONS = ("sklearn.feature_selection.", "sklearn.metrics.", "pyriemann.geometry.")
_SCHEMA = "schema.json"


def to_bytes(estimator: Any) -> bytes:
    """The bytes of `estimator`. They depend neither on the time nor on addresses in memory."""
    try:
        saved = ZipFile(io.BytesIO(_skops().dumps(estimator)))
    except Exception as error:
        raise MibenchError(
            f"skops cannot save {type(estimator).__name__} ({error!r}). Keep only arrays, plain "
            "values and other estimators in its attributes."
        ) from error
    numbers: dict[int, int] = {}
    files: dict[str, str] = {}

    def renumber(node: dict[str, Any]) -> dict[str, Any]:
        if "__loader__" in node and isinstance(node.get("__id__"), int):
            node["__id__"] = numbers.setdefault(node["__id__"], len(numbers) + 1)
        if "__loader__" in node and isinstance(node.get("file"), str):
            node["file"] = files.setdefault(node["file"], str(len(files)))
        return node

    schema = json.loads(saved.read(_SCHEMA), object_hook=renumber)
    buffer = io.BytesIO()
    with ZipFile(buffer, "w") as archive:
        archive.writestr(ZipInfo(_SCHEMA), json.dumps(schema))
        for old, new in files.items():
            archive.writestr(ZipInfo(new), saved.read(old))
    return buffer.getvalue()


def from_bytes(data: bytes, targets: Iterable[str]) -> Any:
    """The estimator that `to_bytes` saved. `targets` are the `_target_`s of its config.

    It may hold only types of the scientific libraries, of mibench and of the targets' packages.
    """
    own = {target.partition(".")[0] for target in targets} - _LIBRARIES - sys.stdlib_module_names
    try:
        names = _skops().get_untrusted_types(data=data)
        if refused := [name for name in names if not _is_trusted(name, own)]:
            raise MibenchError(
                f"The saved estimator holds {refused[0]}, which mibench does not load. Use only "
                "classes of scikit-learn, pyRiemann, MNE, NumPy and SciPy, and the classes and "
                "named functions of the packages that its _target_ settings name."
            )
        return _skops().loads(data, trusted=names)
    except MibenchError:
        raise
    except Exception as error:
        raise MibenchError(
            f"skops cannot load the saved estimator ({error!r}). Install the versions of the "
            "libraries that saved it, or train it again."
        ) from error


def _skops() -> Any:
    """`skops.io`. It imports all of scikit-learn that it can, and so would import PyTorch."""
    bridge = "sklearn.externals.array_api_compat.torch"
    if hide := bridge not in sys.modules:
        sys.modules[bridge] = None  # type: ignore[assignment]
    try:
        from skops import io as skops_io
    finally:
        if hide:
            del sys.modules[bridge]
    return skops_io


def _is_trusted(name: str, own: set[str]) -> bool:
    if name.partition(".")[0] not in _LIBRARIES | own:
        return False  # and it is not imported
    with suppress(MibenchError):
        found = locate(name)
        # Where it is defined, since a trusted module also holds all that it imports.
        home = f"{getattr(found, '__module__', '')}."
        package = home.partition(".")[0]
        if isinstance(found, type):
            return package in _LIBRARIES | own
        return package in own or home.startswith(_WITH_PURE_FUNCTIONS)
    return False
