# The default method: real and synthetic data, and the two inputs that earn their cost.
version: 1
model:
  inputs:
    - module: spectrum  # a short window for attacks
      options: {window: 0.0232, bands: 64}
    - module: spectrum  # a long one for pitch
      options: {window: 0.0696, bands: 96, max_frequency: 5000, knee: 400}
data:
  hours: 16
  sets:
    singing: {weight: 0.6, spread: 0.02, window: 0.05}
    holzapfel: {weight: 1.3}
    modal: {weight: 0.6}
synthetic:
  hours: 8
  share: 0.25
optimiser:
  steps: 10000
