# Your own classes, starting from the shipped classifier.
version: 1
init: classifier
data:
  hours: 0.5
  augmentation: {semitones: 2, room: 0.3, noise: 0.4, equaliser: 0.8}
optimiser:
  steps: 600
  batch_size: 24
  crop: 2.5
  learning_rate: 0.003
trainer:
  validate_every: 100
