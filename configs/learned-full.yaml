# `learned`, trained on with group delay, flux, the auditory spectrogram and HPS salience beside its inputs.
version: 1
init: learned
model:
  inputs:
    - module: spectrum
      options: {window: 0.0232, bands: 64}
    - module: spectrum
      options: {window: 0.0696, bands: 96, max_frequency: 5000, knee: 400}
    - module: group-delay
      channels: [16, 16]
    - module: flux
      options: {bands: 48}
      channels: [16, 16]
    - module: auditory
      options: {min_frequency: 92.5}
      channels: [16, 16]
    - module: hps
      options: {min_frequency: 92.5}
      channels: [16, 16]
data:
  hours: 10
  sets:
    singing: {weight: 0.6, spread: 0.02, window: 0.05}
    holzapfel: {weight: 1.3}
    modal: {weight: 0.6}
synthetic:
  hours: 3
  share: 0.25
optimiser:
  steps: 2500
  learning_rate: 0.003
trainer:
  validate_every: 500
