# The causal network for streams. Its windows end 11.6 ms after their frame, and it waits one frame more.
version: 1
model:
  causal: true
  lookahead: 1
  dilations: [1, 2, 4, 8]
  inputs:
    - module: spectrum
      options: {window: 0.0232, bands: 64, lookahead: 0.0116}
    - module: spectrum
      options: {window: 0.0696, bands: 96, max_frequency: 5000, knee: 400, lookahead: 0.0116}
data:
  hours: 10
  sets:
    singing: {weight: 0.6, spread: 0.02, window: 0.05}
    holzapfel: {weight: 1.3}
    modal: {weight: 0.6}
synthetic:
  hours: 3
  share: 0.2
optimiser:
  steps: 2500
trainer:
  validate_every: 500
