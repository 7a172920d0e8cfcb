# The last stage of `learned-full`. It starts from the networks for music merged with `learned`, and that start
# teaches on the recordings: set `init` and `teacher.checkpoint` to it.
version: 1
extends: wide-last
init: learned-full
teacher: {checkpoint: learned-full, share: 0.5, synthetic_share: 0}
data:
  hours: 5.5
synthetic:
  hours: 5
optimiser:
  steps: 2000
  batch_size: 12
  learning_rate: 0.0012
trainer:
  validate_every: 250
