# The last stage of `learned-online`: a longer run, with the start of `learned-full` as the teacher.
version: 1
extends: wide-online
teacher: {checkpoint: learned-full, share: 0.5, synthetic_share: 0}
data:
  hours: 5.5
optimiser:
  steps: 5000
  learning_rate: 0.002
trainer:
  validate_every: 500
