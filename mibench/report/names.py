"""What papers call the models and datasets, by the names of their config files."""

from mibench.runs.store import StoredRun
from mibench.settings import Config

MODELS = {
    "cnn_lstm": "CNN+LSTM",
    "csp": "CSP",
    "deep_convnet": "Deep ConvNet",
    "eeg_tcnet": "EEG-TCNet",
    "eegnet": "EEGNet",
    "eegsym": "EEGSym",
    "fbcnet": "FBCNet",
    "fbcsp": "FBCSP",
    "fbmsnet": "FBMSNet",
    "incep_eegnet": "Incep-EEGNet",
    "min2net": "MIN2Net",
    "min2net_v2": "MIN2Net v2",
    "msfbcnn": "MSFBCNN",
    "resnet": "ResNet",
    "sccnet": "SCCNet",
    "sfbcsp": "SFBCSP",
    "sfcnn": "Spatial-frequency CNN",
    "sfcnn_deep": "Deep spatial-frequency CNN",
    "shallow_convnet": "Shallow ConvNet",
    "tangent_space": "Tangent space",
    "tsmnet": "TSMNet",
    "wmb": "WMB",
}
LOSS_RULES = {"alphagrad": "AlphaGrad", "adamt": "AdaMT", "gradapprox": "GradApprox"}
DATASETS = {
    "bci_iii_iva": "BCI Competition III IVa",
    "bci_iv_2a": "BCI Competition IV 2a",
    "bci_iv_2a_4class": "BCI Competition IV 2a",
    "bci_iv_2b": "BCI Competition IV 2b",
    "cho2017": "Cho2017",
    "high_gamma": "High-Gamma",
    "kaya2018": "Kaya2018",
    "ofner2017": "Ofner2017",
    "openbmi": "OpenBMI",
    "openbmi_3class": "OpenBMI",
    "p300": "BNCI 009-2014",
    "physionet": "PhysioNet",
    "physionet_fists_feet": "PhysioNet",
    "smr_bci": "SMR-BCI",
    "stieger2021": "Stieger2021",
}


def is_built_in(config: Config) -> bool:
    return config.model.get("_target_", "").startswith("mibench.")


def model_name(config: Config) -> str:
    """Its paper's name. A user's class in a built-in model's place must not pass for that model."""
    name = config.names.get("model", "model")
    if name in MODELS and not is_built_in(config):
        return config.model.get("_target_", name).rpartition(".")[2]
    if name == "braindecode" and is_built_in(config):
        return f"{config.model.get('name')} (braindecode)"
    return MODELS.get(name, name)


def is_ensemble(run: StoredRun) -> bool:
    settings = run.method.settings
    if settings.get("ensemble.also") or "search.ensemble.seeds" in settings:
        return True
    return settings.get("ensemble.seeds", 1) > 1 or settings.get("ensemble.folds", 1) > 1


def method_name(run: StoredRun) -> str:
    """The model's name; an ensemble's score must not pass for a single model's."""
    if is_ensemble(run):
        return f"{model_name(run.config)} ensemble"
    return model_name(run.config)
