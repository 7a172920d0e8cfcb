# Adapts `learned` to your recordings, from a few annotated seconds upwards.
version: 1
init: learned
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
