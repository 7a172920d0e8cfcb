# The button of `torchonset review`: `finetune`, cut down to a wait of seconds.
version: 1
init: learned
# A head that has learnt a few seconds by heart is less sure of the rest, so this is lower than `learned`'s.
fallback_threshold: 0.25
data:
  hours: 0.055
  augmentation: {semitones: 2, tempo: 0, mix: 0, room: 0.05, band_limit: 0, codec: 0}
optimiser:
  steps: 60
  batch_size: 6
  crop: 2
  learning_rate: 0.001
  weight_decay: 0
  freeze_statistics: true
trainer:
  validate_every: 1000
