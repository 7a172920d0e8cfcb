# The network of `learned` on synthetic audio alone.
version: 1
threshold: 0.35  # this and the smoothing were chosen on real recordings
model:
  smoothing: 0.05
  inputs:
    - module: spectrum
      options: {window: 0.0232, bands: 64}
      pool: 4
    - module: spectrum
      options: {window: 0.0696, bands: 96, max_frequency: 5000, knee: 400}
      pool: 4
data:
  hours: 0
synthetic:
  hours: 10
  live: 0.7
  kinds: {piano: 8, plucked: 8, bowed: 9, wind: 8, drums: 4, choir: 1, other: 4, mixture: 33, voice: 10, tones: 8, hits: 5, background: 2}
optimiser:
  steps: 5000
