# The network of `learned` on synthetic audio alone.
version: 1
threshold: 0.35  # this and the smoothing were chosen on real recordings
model:
  smoothing: 0.05
  inputs:
    - module: spectrum
      options: {window: 0.0232, bands: 64}
    - module: spectrum
      options: {window: 0.0696, bands: 96, max_frequency: 5000, knee: 400}
data:
  hours: 0
synthetic:
  hours: 8
optimiser:
  steps: 3000
