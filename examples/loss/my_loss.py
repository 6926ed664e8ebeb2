"""A network with a second loss, which hides from its features whose trial it is."""

from torch import nn

from mibench.models.adaptation import reverse_gradient
from mibench.models.base import Network


class MyLoss(Network):
    title = "MyLoss"
    loss_names = ("classification", "subject")  # loss.weights.subject weights the second

    def __init__(self, n_chans, n_classes, n_train_subjects, n_filters=8):
        super().__init__()
        self.spatial = nn.Conv1d(n_chans, n_filters, 1)
        self.norm = nn.BatchNorm1d(n_filters)
        self.final_layer = nn.Linear(n_filters, n_classes)
        self.adversary = nn.Linear(n_filters, n_train_subjects)

    def embed(self, x):
        """From trials (batch, n_chans, n_times) to the features that `final_layer` classifies."""
        return self.norm(self.spatial(x).var(-1).log())

    def losses(self, batch, wanted):
        features = self.embed(batch.inputs)
        logits = self.final_layer(features)
        guesses = self.adversary(reverse_gradient(features, self.training_progress))
        return logits, {
            "classification": self.cross_entropy(logits, batch.labels),
            # It is 0 in validation, so that the adversary does not choose the epoch.
            "subject": self.subject_loss(guesses, batch.domains) * self.training,
        }
