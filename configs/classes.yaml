# Teaches `learned` the classes of your labels, from a few examples of each upwards.
version: 1
init: learned
classes: true
fallback_threshold: 0.3
data:
  hours: 0.4
  # Pitch may be what tells two classes apart, so it changes little.
  augmentation: {semitones: 1, tempo: 0, mix: 0.1, room: 0.1, band_limit: 0, codec: 0, loud_noise: 0.2}
synthetic:  # other sounds and backgrounds, which are none of the classes
  hours: 0.11
  share: 0.15
  kinds: {events: 1, outdoors: 1}
optimiser:
  steps: 600
  batch_size: 8
  learning_rate: 0.004
trainer:
  validate_every: 200
