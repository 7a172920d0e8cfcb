# The inputs of `learned` on synthetic audio alone. Wider networks and longer runs fit that audio better
# and real recordings worse; more dropout and less context carry over best.
version: 1
threshold: 0.4  # this and the smoothing were chosen on real recordings
model:
  dilations: [1, 2, 4, 8]
  dropout: 0.25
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
  hours: 20
  live: 0.6
  kinds: {piano: 8, plucked: 8, bowed: 9, wind: 8, drums: 4, choir: 1, other: 4, mixture: 33, voice: 10, tones: 8, hits: 5, background: 2}
optimiser:
  steps: 6000
trainer:
  validate_every: 6000
