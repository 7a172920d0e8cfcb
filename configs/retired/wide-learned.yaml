# The second stage of `learned`. The long window stops at 2.6 kHz, which halves its FFT and costs no accuracy.
version: 1
extends: wide
init: learned
threshold: 0.45
model:
  gate: 8
  inputs:
    - module: spectrum  # a short window for attacks
      options: {window: 0.0232, bands: 64, max_frequency: 18500}
      pool: 4
    - module: spectrum  # a long one for pitch
      options: {window: 0.0696, bands: 72, max_frequency: 2640, knee: 400}
      pool: 3
optimiser:
  steps: 7000
  learning_rate: 0.005
trainer:
  validate_every: 500
