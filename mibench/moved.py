"""Modules that a release had under another name. The old names still import."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "mibench.data.files.tables": "mibench.data.files.csv",
    "mibench.deploy.estimator": "mibench.estimator",
    "mibench.report.settings": "mibench.report.recipes",
    "mibench.runs.sweep": "mibench.sweep",
    "mibench.runs.tracking": "mibench.tracking",
    "mibench.tables": "mibench.csv_files",
}


class OldNames(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
