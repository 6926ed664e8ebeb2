"""Comparing today's results with the recorded ones, for `make seal` and for the tests.

A recorded case is run with its recorded settings, as a stored run would be. So a new default or an
edited file in `conf/` changes no reference result.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import numpy as np
from reference_cases import CASES

from mibench._identity.method import components_of
from mibench._identity.model_spec import specs_of
from mibench.code import _modules
from mibench.data.cache import data_components
from mibench.data.source import make_source
from mibench.settings import Config

FILE = Path(__file__).with_name("reference_results.json")
TOLERANCE = 1e-4  # ten times the largest difference between AVX2 and SSE4 kernels
SETTINGS_DIGEST = "settings digest"


@dataclass(frozen=True)
class Measured:
    recorded: dict  # the content of `FILE`
    cases: dict  # each case's settings and result, as `FILE` would hold them
    components: dict  # those that each case uses

    @classmethod
    def of(cls, folder, names=CASES):
        # The digests must be those that the code will give once it is sealed.
        with patch.dict(_modules.sealed(), modules=_modules.describe_package()["modules"]):
            return cls._of(folder, names)

    @classmethod
    def _of(cls, folder, names):
        recorded, cases, components = json.loads(FILE.read_text("utf-8")), {}, {}
        for name in names:
            config = CASES[name].compose(folder)
            settings = recorded["cases"].get(name, {}).get("settings") or _settings(config, folder)
            text = json.dumps(settings).replace("FOLDER", folder.as_posix())
            config = Config.parse_stored(json.loads(text))
            result = {key: _plain(value) for key, value in CASES[name].result(config).items()}
            cases[name] = {"settings": settings, "result": result}
            components[name] = data_components(make_source(config.dataset), config.preprocess)
            if CASES[name].trains:
                components[name] += components_of(config, specs_of(config))
        return cls(recorded, cases, components)

    def changes(self, name):
        """The parts of a case's result that differ from the recorded ones."""
        then, now = (
            self.recorded["cases"].get(name, {}).get("result", {}),
            self.cases[name]["result"],
        )
        return [key for key in then if not _agree(then[key], now.get(key))]

    def faults(self, versions):
        """A message for each component whose results changed while its version did not."""
        before = self.recorded["versions"]
        raised = {name for name, version in versions.items() if version > before.get(name, 1)}
        faults = [
            f"The results version of {name} was lowered. Restore it."
            for name, version in versions.items()
            if version < before.get(name, 1)
        ]
        if renamed := [name for name in self.cases if SETTINGS_DIGEST in self.changes(name)]:
            faults.append(
                f"The same settings have another digest, as in the case '{renamed[0]}', so stored "
                "runs would be trained again. Restore defaults.json or the code of the digest."
            )
        blamed = {}
        for name in self.cases:
            changes = self.changes(name)
            if changes and name not in renamed and raised.isdisjoint(self.components[name]):
                blamed.setdefault(self._blame(name), []).append(f"{name} ({', '.join(changes)})")
        return faults + [
            f"The results of {component} have changed, but its results version has not. Undo the "
            f"change, or raise the version and run `make seal`. These cases differ: "
            f"{'; '.join(cases[:3])}{'; ...' if len(cases) > 3 else '.'}"
            for component, cases in blamed.items()
        ]

    def _blame(self, name):
        """The widest component whose cases have all changed, or else the one that `name` checks."""
        users = {
            component: [case for case, used in self.components.items() if component in used]
            for component in self.components[name]
        }
        own = next(each for each in users if each.split()[0] == name.split()[0])
        broken = [each for each, cases in users.items() if all(map(self.changes, cases))]
        shared = (
            "splitting" if "split" in self.changes(name) else "scoring"
        )  # every study uses both
        return max(broken, key=lambda c: (len(users[c]), c == shared, c == own), default=own)

    def record(self, versions):
        """Add the new cases and replace the changed ones. The others keep their first numbers."""
        cases = {
            name: case if self.changes(name) else self.recorded["cases"].get(name, case)
            for name, case in self.cases.items()
        }
        lines = ",\n".join(
            f"  {json.dumps(name)}: {json.dumps(each)}" for name, each in cases.items()
        )
        raised = {name: version for name, version in versions.items() if version > 1}
        FILE.write_text(
            f'{{"versions": {json.dumps(raised)},\n "cases": {{\n{lines}\n}}}}\n', "utf-8"
        )


def _settings(config, folder):
    values = config.digested({"names", "tracking"})
    source = make_source(config.dataset).digested()
    values["dataset"] = {"_target_": config.dataset["_target_"]} | source
    return json.loads(json.dumps(values).replace(folder.as_posix(), "FOLDER"))


def _plain(value):
    if isinstance(value, str):
        return value
    return [None if np.isnan(each) else round(each, 6) for each in np.ravel(value).tolist()]


def _agree(then, now):
    if isinstance(then, str) or now is None or len(then) != len(now):
        return then == now
    numbers = np.array([then, now], dtype=float)
    return np.allclose(*numbers, rtol=TOLERANCE, atol=TOLERANCE, equal_nan=True)
