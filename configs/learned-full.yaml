# `learned`, trained on with group delay, flux, the auditory spectrogram and HPS salience beside its inputs.
version: 1
seed: 1
init: learned
threshold: 0.45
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
  hours: 5
  train_folds: [0, 1, 2, 3, 4]
  validation_folds: []
  sets:
    singing: {weight: 0.5, spread: 0.02, window: 0.05}
    holzapfel: {weight: 1.2}
    modal: {weight: 0.5}
  augmentation: {semitones: 4, tempo: 0.02, mix: 0.08, room: 0.08, gain: 0.15, noise: 0.15, equaliser: 0.45}
synthetic:
  hours: 1.5
  share: 0.2
  kinds: {piano: 6, plucked: 6, bowed: 12, wind: 9, drums: 4, other: 4, mixture: 10, voice: 10, tones: 17, hits: 20, background: 2}
optimiser:
  steps: 1500
  learning_rate: 0.002
trainer:
  validate_every: 500
