# The first stage of the shipped classifier.
version: 1
extends: wide-classifier
init: null
reshape: 0
temperature: 1
model: {frame_rate: 25, attacks: 8, open_set: true}
optimiser:
  steps: 2600
  learning_rate: 0.008
