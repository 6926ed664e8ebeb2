"""Runs of format 1, which stored no identities. Their folder's name shows what made them."""

import inspect
from datetime import datetime
from pathlib import Path
from typing import Any

from mibench._identity.method import MethodIdentity, code_targets, identify
from mibench._identity.used import DataInfo
from mibench.code import Code, load_code, own_files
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
    return None if target.startswith("mibench.") else Path(inspect.getfile(locate(target)))


def format1_method(folder: Path, config: Config, info: dict[str, Any]) -> MethodIdentity:
    facts = DataInfo(info["ch_names"], info["classes"], info.get("n_times"))
    cache_dir = folder.parents[1] / "cache"
    return identify(config, facts, _code(folder, config, info), [], cache_dir)[0]


def _code(folder: Path, config: Config, info: dict[str, Any]) -> Code:
    """The user's code as it is today, if that is what ran; else what equals no other code."""
    own = [target for target in code_targets(config) if not target.startswith("mibench.")]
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
