# A network on group delay, flux, the auditory spectrogram and HPS salience. `learned-full` is this one,
# taught by `learned` and then merged with it; they share their spectra. The model card has the commands.
version: 1
seed: 1
threshold: 0.45
model:
  inputs:
    - module: spectrum
      options: {window: 0.0232, bands: 64}
      pool: 4
    - module: flux
      options: {window: 0.0696, bands: 96, max_frequency: 5000, knee: 400}
      channels: [8, 16, 24]
      pool: 4
    - module: group-delay
      channels: [8, 16, 24]
      pool: 3
    - module: auditory
      options: {min_frequency: 92.5}
      channels: [8, 16, 24]
      pool: 4
    - module: hps
      options: {min_frequency: 92.5}
      channels: [8, 16, 16]
      pool: 6
data:
  hours: 7
  train_folds: [0, 1, 2, 3, 4]
  validation_folds: []
  sets:
    singing: {weight: 0.6, spread: 0.02, window: 0.05}
    holzapfel: {weight: 1.3}
    modal: {weight: 0.6}
  augmentation: {semitones: 5, tempo: 0.02, mix: 0.1, room: 0.1, band_limit: 0.2}
synthetic:
  hours: 2
  share: 0.18
  kinds: {piano: 6, plucked: 6, bowed: 12, wind: 9, drums: 4, other: 4, mixture: 10, voice: 10, tones: 19, hits: 18, background: 2}
optimiser:
  steps: 5000
