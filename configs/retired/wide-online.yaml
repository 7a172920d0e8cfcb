# The second stage of `learned-online`. Its windows end 11.6 ms after their frame, and it waits one frame more.
version: 1
extends: wide-last
init: learned-online
threshold: 0.5
teacher: {checkpoint: learned-full, share: 0.4, synthetic_share: 0}
model:
  causal: true
  lookahead: 1
  dilations: [1, 2, 4, 8]
  inputs:
    - module: spectrum
      options: {window: 0.0232, bands: 64, max_frequency: 18500, lookahead: 0.0116}
    - module: spectrum
      options: {window: 0.0696, bands: 96, max_frequency: 5000, knee: 400, lookahead: 0.0116}
optimiser:
  steps: 1500
  batch_size: 12
  learning_rate: 0.003
trainer:
  validate_every: 250
