"""What runs of formats 1 and 2 did not record about themselves."""

from typing import Any

from mibench._defaults import owner_of
from mibench._identity.method import STORED_NAMES, components_of
from mibench._identity.model_spec import ModelSpec
from mibench.settings import Config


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
