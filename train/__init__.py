"""Training code, installed as `torchonset.train`. Needs the `train` extra."""
