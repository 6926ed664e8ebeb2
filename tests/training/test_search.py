import numpy as np
import pandas as pd
import pytest
from fitting import column, fit, task_of
from studies import only_run, tiny

from mibench.config import load_config
from mibench.errors import MibenchError
from mibench.training._plan import TrainingPlan
from mibench.training.checks import check_method, check_model
from mibench.training.search import make_search


def draws(overrides, seed=0, merit=lambda choice: (0.5, 0.0)):
    method = load_config(overrides.split())
    search, choices = make_search(method, seed), []
    for _ in range(TrainingPlan(method, task_of(), seed, pretrained=False).n_candidates):
        choices.append(search.ask())
        search.tell(merit(choices[-1]))
    return pd.DataFrame(choices)


def test_the_command_trains_with_what_it_reports_as_chosen(command, tmp_path):
    search = "search={trainer.lr:{low:1e-4,high:1e-2,log:true},loss.beta1:[0.1,0.7],latent_dim:[3]}"
    status, _, err = command(
        *tiny(tmp_path, search, "search_trials=3", "test_subjects=[1]", "folds=[0]")
    )
    assert status == 0, err
    run = only_run(tmp_path)
    chosen = dict(each.split("=") for each in pd.read_csv(run / "scores.csv")["chosen"][0].split())
    first = pd.read_csv(run / "folds/1_0/history.csv").iloc[0]
    assert first["lr"] == float(chosen["trainer.lr"]) != 1e-3
    assert first["weight_reconstruction"] == float(chosen["loss.beta1"])
    assert chosen["latent_dim"] == "3"


def test_the_winner_is_the_run_that_validates_best_on_its_own():
    rates = [1e-5, 1e-1, 1e-3]
    alone = [fit(f"model=sfcnn trainer.max_epochs=2 trainer.lr={rate}") for rate in rates]
    labels = task_of().validation.labels
    merits = [
        ((each.argmax(1) == labels).mean(), each[range(len(labels)), labels].prod())
        for each in (fitted.validation_probabilities for fitted in alone)
    ]
    best = merits.index(max(merits))
    searched = fit("model=sfcnn trainer.max_epochs=2 search={trainer.lr:[1e-5,1e-1,1e-3]}")
    assert (searched.chosen, searched.history) == ({"trainer.lr": rates[best]}, alone[best].history)


def test_draws_are_seeded_and_close_in_on_a_planted_optimum():
    def toward(optimum, seed):
        settings = "search={loss.beta1:{low:0,high:10}} search_trials=30"
        drawn = draws(settings, seed, lambda choice: (-abs(choice["loss.beta1"] - optimum), 0.0))
        return drawn["loss.beta1"].tolist()

    assert toward(8, seed=0) == toward(8, seed=0) != toward(8, seed=1)
    for optimum in (2, 8):
        assert np.median(toward(optimum, seed=0)[10:]) == pytest.approx(optimum, abs=1)


def test_whole_bounds_draw_whole_numbers_only_where_the_setting_needs_them():
    keys = ["trainer.batch_size", "latent_dim", "margin", "trainer.gradient_clip_val"]
    ranges = ",".join(f"{key}:{{low:2,high:9}}" for key in keys)
    drawn = draws(f"search={{{ranges}}} search_trials=5")
    assert [drawn[key].dtype.kind for key in keys] == ["i", "i", "f", "f"]


def test_a_trial_that_diverges_is_passed_over():
    fitted = fit("trainer.max_epochs=2 search={trainer.lr:[1e30,1e-2,1e30]}")
    assert column(fitted, "lr") == [1e-2, 1e-2] and "NaN" in fitted.notes[0]
    with pytest.raises(MibenchError, match="NaN"):
        fit("trainer.max_epochs=2 search={trainer.lr:[1e30,1e31]}")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("search={preprocess.sfreq:[64,100]}", "after preprocessing.*-m preprocess.sfreq"),
        ("search={trainer.threads:[1,2]}", "not part of the method"),
        ("search={weights:[a,b]}", "Sweep over it"),
        ("search={trainer.rl:[1,2]}", "no setting trainer.rl"),
        ("search={latent:[1,2]}", "no setting latent"),
        ("search={margin:[1,2],model.margin:[3]}", "twice"),
        ("search={trainer.lr:[0.1,-1]}", "trainer.lr=-1 is not valid"),
        ("search={trainer.lr:0.1}", r"search.*trainer\.lr.*\[.*low"),
        ("search={trainer.lr:{low:1,hihg:2}}", r"search.*trainer\.lr.*\[.*low"),
        ("search={trainer.lr:{low:0,high:1,log:true}}", "above 0 with log"),
        ("search={trainer.batch_size:{low:2.5,high:8}}", "trainer.batch_size=.* is not valid"),
        ("search={loss.alpha:[0.1,1]}", "needs loss=alphagrad"),
        ("search={finetune.lr:[0.1,1]}", "needs finetune.enabled"),
        ("search={margin:[1,2]} loss.beta2=0", "needs loss.beta2"),
        ("model=eegnet search={loss.beta1:[0.1,1]}", "reconstruction loss"),
        ("model=csp search={trainer.lr:[0.1,1]}", "needs a network"),
    ],
)
def test_a_key_that_cannot_act_is_refused(overrides, message):
    with pytest.raises(MibenchError, match=message):
        check_model(load_config(overrides.split()))


def test_a_key_may_act_through_another_searched_one():
    config = load_config(["search={loss.rule:[fixed,alphagrad],loss.alpha:[0.1,1]}"])
    assert check_method(config, task_of(), False) == []


def test_after_pretraining_only_the_fine_tuning_is_searched():
    task, settings = task_of("loso"), "model=sfcnn trainer.max_epochs=1 finetune.max_epochs=1"
    search = "search={finetune.lr:[1e-2,2e-2]}"
    start = fit(f"{settings} {search}", task)
    tuned = fit(f"{settings} {search} finetune.enabled=true", task, pretrained=start.decoder)
    assert start.chosen == {} and column(tuned, "lr") == [tuned.chosen["finetune.lr"]]
    with pytest.raises(MibenchError, match="pre-trains one network"):
        check_method(load_config(["search={trainer.lr:[0.1,1]}"]), task, pretrained=True)
