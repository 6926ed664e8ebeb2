# Each subject's last trials are scored.
_target_: my_protocol.MyProtocol
name: my_protocol
n_test: 20
seed: 42
