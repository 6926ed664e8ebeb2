# A network with an adversary that tries to name each trial's subject.
_target_: my_loss.MyLoss
n_filters: 8
