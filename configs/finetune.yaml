# Adapts `learned` to your recordings, from a few annotated seconds upwards.
version: 1
init: learned
fallback_threshold: 0.25  # a network that has learnt a few seconds by heart is less sure of other audio
data:
  hours: 0.3
  augmentation: {semitones: 3, mix: 0.05}
optimiser:
  steps: 400
  batch_size: 8
  learning_rate: 0.001
  weight_decay: 0
  freeze_statistics: true
trainer:
  validate_every: 100
