# Adapts `learned` to your recordings, from a few annotated seconds upwards.
version: 1
init: learned
fallback_threshold: 0.25  # a network that has learnt a few seconds by heart is less sure of other audio
data:
  hours: 0.3
  augmentation: {semitones: 3, mix: 0.05, loud_noise: 0.25, hall: 0.05}
synthetic:  # weather, traffic and crowds, so that the network does not forget that they hold no onset
  hours: 0.05
  share: 0.125
  kinds: {outdoors: 1}
optimiser:
  steps: 400
  batch_size: 8
  learning_rate: 0.0003
  weight_decay: 0
  freeze_statistics: true
trainer:
  validate_every: 100
