# The network of the default method: real and synthetic data, and the two inputs that earn their cost.
version: 1
model:
  inputs:
    - module: spectrum  # a short window for attacks
      options: {window: 0.0232, bands: 64}
      pool: 4
    - module: spectrum  # a long one for pitch
      options: {window: 0.0696, bands: 96, max_frequency: 5000, knee: 400}
      pool: 4
data:
  hours: 14
  sets:
    singing: {weight: 0.6, spread: 0.02, window: 0.05}
    holzapfel: {weight: 1.3}
    modal: {weight: 0.6}
  augmentation: {band_limit: 0.2}
synthetic:
  hours: 5
  share: 0.22
  kinds: {piano: 7, plucked: 7, bowed: 12, wind: 9, drums: 4, choir: 1, other: 5, mixture: 20, voice: 11, tones: 13, hits: 9, background: 2}
optimiser:
  steps: 8000
