"""scikit-learn classifiers reduced to arrays, so that a saved one needs no pickle."""

from typing import Any, Literal

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

Arrays = dict[str, np.ndarray]
Classifier = Literal["lda", "logistic", "tuned_logistic", "linear_svm", "svm"]
Labelled = tuple[np.ndarray, np.ndarray]  # features (n_trials, n_features) and labels


def fit_classifier(
    kind: Classifier, train: Labelled, validation: Labelled, balance: bool
) -> Arrays:
    """Fit on `train`. `validation` picks an SVM's settings, or `tuned_logistic`'s penalty."""
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import accuracy_score, balanced_accuracy_score

    def linear(model: Any) -> Arrays:
        model.fit(*train)
        return {"coefficients": model.coef_.copy(), "intercepts": model.intercept_.copy()}

    def log_likelihood(state: Arrays) -> float:
        return np.log(probabilities(state, features)[np.arange(len(labels)), labels] + 1e-12).mean()

    features, labels = validation
    class_weight, n_classes = "balanced" if balance else None, train[1].max() + 1
    if kind == "lda":
        priors = [1 / n_classes] * n_classes if balance else None
        return linear(LinearDiscriminantAnalysis(priors=priors))
    logistic = LogisticRegression(max_iter=1000, class_weight=class_weight, warm_start=True)
    if kind == "logistic":
        return linear(logistic)
    if kind == "tuned_logistic":
        fits = (linear(logistic.set_params(C=penalty)) for penalty in np.logspace(-3, 0, 7))
        return max(fits, key=log_likelihood)

    kernels: list[dict[str, Any]] = [{"kernel": "linear"}]
    if kind == "svm":
        kernels += [{"kernel": k, "gamma": g} for k in ("rbf", "sigmoid") for g in (0.01, 0.001)]
    candidates = (
        _fit_svm(train, C=10.0**power, class_weight=class_weight, **kernel)
        for kernel in kernels
        for power in range(-3, 4)
    )
    score = balanced_accuracy_score if balance else accuracy_score
    return max(candidates, key=lambda svm: score(labels, probabilities(svm, features).argmax(1)))


def _fit_svm(train: Labelled, **settings: Any) -> Arrays:
    """One machine for two classes, else one for each class against the rest."""
    from sklearn.svm import SVC

    features, labels = train
    classes = [1] if labels.max() == 1 else np.unique(labels)
    machines = [SVC(**settings).fit(features, labels == label) for label in classes]
    duals = np.zeros((len(machines), len(labels)))
    for dual, machine in zip(duals, machines, strict=True):
        dual[machine.support_] = machine.dual_coef_[0]
    intercepts = np.concatenate([machine.intercept_ for machine in machines])
    if settings["kernel"] == "linear":
        return {"coefficients": duals @ features, "intercepts": intercepts}
    support = duals.any(axis=0)
    return {
        "coefficients": duals[:, support],
        "intercepts": intercepts,
        "support": features[support],
        f"{settings['kernel']}_gamma": np.array([settings["gamma"]]),
    }


def probabilities(state: Arrays, features: np.ndarray) -> np.ndarray:
    """The softmax (n_trials, n_classes) of the decision values; uncalibrated for an SVM."""
    if "rbf_gamma" in state:
        features = np.exp(-state["rbf_gamma"] * cdist(features, state["support"], "sqeuclidean"))
    elif "sigmoid_gamma" in state:
        features = np.tanh(state["sigmoid_gamma"] * features @ state["support"].T)
    decisions = features @ state["coefficients"].T + state["intercepts"]
    if decisions.shape[1] == 1:
        decisions = np.column_stack([np.zeros(len(decisions)), decisions])
    return softmax(decisions, axis=1)
