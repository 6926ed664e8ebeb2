"""The methods paragraph's sentences on a model, and on how it learned.

They follow the stages in `training/member.py`, and name only settings that act.
"""

from mibench.report.names import DATASETS, LOSS_RULES, is_built_in
from mibench.report.references import cite, cite_dataset
from mibench.report.results import SIZE, short_key
from mibench.report.sentences import Acting, Sentence
from mibench.report.stored_weights import has_stored_weights, weights_are_released
from mibench.report.wording import listed

OPTIMIZERS = {"adam": "Adam", "adamw": "AdamW", "adadelta": "Adadelta"}
KEPT_EPOCH = {
    "loss": "the epoch of lowest validation loss",
    "accuracy": "the epoch of highest validation accuracy",
    "last": "the last epoch",
}
LAYERS = {"last": "only the last layer", "all": "all layers"}
LOSSES = {"loss.beta1": "reconstruction", "loss.beta2": "metric", "loss.beta3": "classification"}
AUGMENTATIONS = {
    "augment.eegsym": "EEGSym's perturbations",
    "augment.recombine": "recombination of segments",
    "augment.shift": "time shifts",
    "augment.mirror": "mirroring",
}


def is_untrained(acting: Acting) -> bool:
    return "trainer.max_epochs" in acting and not _trains_network(acting)


def _trains_network(acting: Acting) -> bool:
    return acting.is_ever_but("trainer.max_epochs", 0)


def model_settings(acting: Acting) -> Sentence | None:
    left_out = ["model._target_"]
    if has_stored_weights(acting.run):
        left_out.append("model.weights")
    settings = [
        f"{short_key(key)}={acting.text(key)}"
        for key in acting.keys
        if key.startswith("model.") and key not in left_out and acting.is_ever_but(key, None)
    ]
    return Sentence(f"the model had {listed(settings)}") if settings else None


def starting_weights(acting: Acting) -> Sentence | None:
    if not has_stored_weights(acting.run):
        return None
    weights = "its authors' released weights"
    if not weights_are_released(acting.run):
        weights = "stored weights"
    subject = "the model"
    if "trainer.batch_size" in acting:  # which only networks without such weights use
        subject = "part of the ensemble"
    if is_untrained(acting):
        return Sentence(f"{subject} used {weights}")
    layers = acting.text("finetune.layers", LAYERS)
    text = f"{subject} started from {weights}, and training changed {layers}"
    if "trainer.batch_size" in acting:
        text += f" of it ({', '.join(_steps(acting, 'finetune'))})"
    return Sentence(text)


def _steps(acting: Acting, section: str) -> list[str]:
    names = {f"{section}.lr": "learning rate", f"{section}.batch_size": "batch size"}
    return [f"{name} {acting.text(key)}" for key, name in names.items() if key in acting]


def training(acting: Acting) -> Sentence:
    if is_untrained(acting):
        return Sentence("no network was trained or tuned")
    if not _trains_network(acting):
        tuning = "any tuning on validation trials" if acting.validates else "nothing tuned"
        return Sentence(f"the pipeline was fitted to training trials, with {tuning}")
    options = _steps(acting, "trainer") or _steps(acting, "finetune")
    for key, name, off in (
        ("trainer.schedule", "schedule", "constant"),
        ("trainer.weight_decay", "weight decay", 0),
        ("trainer.max_epochs", "epoch limit", None),
        ("trainer.patience", "early stopping with patience", None),
    ):
        if acting.is_ever_but(key, off):
            options.append(f"{name} {acting.text(key, {'null': 'none'})}")
    optimizer = acting.text("trainer.optimizer", OPTIMIZERS)
    kept = acting.text("trainer.monitor", KEPT_EPOCH)
    text = f"networks were trained with {optimizer} ({', '.join(options)}), keeping {kept}"
    if acting.is_ever_but("trainer.average_epochs", 1):
        text += f", with weights averaged over {acting.text('trainer.average_epochs')} epochs"
    if not is_built_in(acting.run.config) or acting.is_ever_but("trainer.callbacks", []):
        text += ", unless own hooks or callbacks said otherwise"
    return Sentence(text)


def stages(acting: Acting) -> Sentence | None:
    config, done = acting.run.config, []
    second_stage = acting.is_ever_but("finetune.enabled", False)
    if is_untrained(acting) or not (config.pretrain or second_stage):
        return None
    if acting.run.method.settings.get(SIZE) == 0:
        return Sentence("the model learned from the other subjects alone, with no second stage")
    where = ""
    if second_stage and acting.is_ever_but("finetune.enabled", True):
        where = ", where validation chose so"
    if not _trains_network(acting):
        text = "the tested subject's training trials weighed about as much as all others"
        return Sentence(text + where)
    if config.pretrain:
        names = (DATASETS.get(each["name"], each["name"]) for each in config.pretrain)
        source, target = listed(dict.fromkeys(names)), "this dataset's training subjects"
    else:
        subjects = {"true": "all subjects", "false": "the other subjects"}
        source = acting.text("finetune.pretrain_on_target", subjects)
        target = "the tested subject's training trials"
    if acting.is_ever_but("finetune.head_epochs", 0):
        done.append(f"epoch limit {acting.text('finetune.head_epochs')} for the last layer alone")
    if acting.is_ever_but("finetune.max_epochs", 0):
        done.append(f"epoch limit {acting.text('finetune.max_epochs')}")
    text = f"the model was pre-trained on {source}"
    if done:
        options = ", ".join([*_steps(acting, "finetune"), ", then ".join(done)])
        text += f", and then fine-tuned on {target} ({options})"
    elif second_stage:
        text += f", and never trained on {target} alone"
    references = [each for entry in config.pretrain for each in cite_dataset(entry["dataset"])]
    return Sentence(text + where, references)


def losses(acting: Acting) -> Sentence | None:
    if not _trains_network(acting):
        return None
    weights = [
        f"{short_key(key)}={acting.text(key)} ({name})"
        for key, name in LOSSES.items()
        if key in acting
    ]
    if acting.is_ever_but("loss.rule", "fixed"):
        rule = acting.text("loss.rule", LOSS_RULES | {"fixed": "fixed weights"})
        keys = [key for key in ("loss.alpha", "loss.warmup_epochs") if key in acting]
        settings = [f"{key.removeprefix('loss.')}={acting.text(key)}" for key in keys] + weights
        text = f"the losses were weighted by {rule}, as in the AlphaGrad paper"
        return Sentence(f"{text}, with {listed(settings)}", cite("chaisaen2025"))
    return Sentence(f"the loss weights were {listed(weights)}") if len(weights) > 1 else None


def augmentation(acting: Acting) -> Sentence | None:
    used = [
        f"{name} (probability {acting.text(key)})"
        for key, name in AUGMENTATIONS.items()
        if acting.is_ever_but(key, 0)
    ]
    if is_untrained(acting) or not used:
        return None
    return Sentence(f"training trials were augmented by {listed(used)}")


def ensemble(acting: Acting) -> Sentence | None:
    nouns = {"ensemble.seeds": "seeds", "ensemble.folds": "rotations of the validation set"}
    kinds = [
        f"{acting.text(key)} {noun}" for key, noun in nouns.items() if acting.is_ever_but(key, 1)
    ]
    for each in acting.run.method.settings.get("ensemble.also", []):
        kinds.append(f"an added {each['_target_'].rpartition('.')[2]} model")
    return Sentence(f"an ensemble averaged predictions over {listed(kinds)}") if kinds else None
