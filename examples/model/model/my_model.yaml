# Learned spatial filters, and then their log power.
_target_: my_model.MyModel
n_filters: 8
