"""What runs of formats 1 and 2 did not record about themselves.

Format 1 stored no identities, so its folder's name must show what made it.
"""

import inspect
from datetime import datetime
from pathlib import Path
from typing import Any

from mibench._defaults import owner_of
from mibench._identity.method import (
    STORED_NAMES,
    MethodIdentity,
    code_targets,
    components_of,
    identify,
)
from mibench._identity.model_spec import ModelSpec
from mibench._identity.used import DataInfo
from mibench.code import Code, load_code, own_files
from mibench.code._modules import is_ours
from mibench.errors import MibenchError
from mibench.protocols import make_protocol
from mibench.settings import Config, Method, locate
from mibench.storage import digest, file_sha256

RESULTS_VERSION = 1


def format1_digest(config: Config, identities: list[str]) -> str:
    """What ended the run's name. `identities` are of its trials, then of any to pre-train on."""
    method = Method(**{name: getattr(config, name) for name in Method.model_fields})
    protocol = make_protocol(config.protocol).changed(exclude={"pretrain"})
    file = _model_file(config)
    own_code = file_sha256(file) if file else ""
    return digest([RESULTS_VERSION, method.digested(), digest([protocol, *identities]), own_code])


def _model_file(config: Config) -> Path | None:
    target = config.model.get("_target_", "")
    return None if is_ours(target) else Path(inspect.getfile(locate(target)))


def format1_method(folder: Path, config: Config, info: dict[str, Any]) -> MethodIdentity:
    facts = DataInfo(info["ch_names"], info["classes"], info.get("n_times"))
    cache_dir = folder.parents[1] / "cache"
    return identify(config, facts, _code(folder, config, info), [], cache_dir)[0]


def _code(folder: Path, config: Config, info: dict[str, Any]) -> Code:
    """The user's code as it is today, if that is what ran; else what equals no other code."""
    own = [target for target in code_targets(config) if not is_ours(target)]
    if not own:
        return {}
    try:
        code = load_code(own)
        started = datetime.fromisoformat(info["provenance"]["time"]).timestamp() + 1
        imported = set(own_files(own)) - {_model_file(config)}
        same_file = folder.name.endswith(format1_digest(config, [info["identity"]]))
        if same_file and all(file.stat().st_mtime < started for file in imported):
            return code
    except (MibenchError, TypeError, OSError):
        pass
    return {"unrecorded": folder.name}


def versions_of(config: Config, info: dict[str, Any]) -> dict[str, dict[str, int]]:
    """The results versions that such a run had, as `run.json` holds them from format 3 on."""
    traits = [
        ModelSpec(".classical." not in model.get("_target_", ""), built_ins=[owner_of(model)])
        for model in (config.model, *config.ensemble.also)
    ]
    method = dict.fromkeys(components_of(config, traits), 1)
    corrections = info.get("method", {}).get("corrections", [])
    method |= {
        name: version for (name, version), text in STORED_NAMES.items() if text in corrections
    }
    data = [f"dataset {owner_of(config.dataset)}", "preprocessing"]
    data += ["alignment"] * config.preprocess.aligned
    return {"method": method, "data": dict.fromkeys(data, 1)}


def may_ring(config: Config) -> bool:
    """Nothing checked the edges of their trials, and a user's own recordings often drift."""
    datasets = [config.dataset, *(entry["dataset"] for entry in config.pretrain)]
    are_own = any(owner_of(dataset) in ("Files", "") for dataset in datasets)
    return are_own and config.preprocess.edges == "wrap"
