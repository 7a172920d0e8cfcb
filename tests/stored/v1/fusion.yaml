version: 1
seed: 3
threshold: 0.375
model:
  inputs:
    - {module: spectrum, options: {window: 0.0232, bands: 16, knee: 400}, channels: [2]}
    - {module: flux, options: {bands: 8}, summed: true, channels: [2]}
    - {module: group-delay, options: {bands: 8}, channels: [2]}
    - {module: auditory, options: {min_frequency: 92.5}, channels: [2, 2]}
    - {module: hps, options: {min_frequency: 92.5}, channels: [2, 2]}
    - {module: yin, channels: [2]}
    - {module: mfcc, channels: [2]}
  frame_rate: 100
  width: 4
  dilations: [1, 2]
  dropout: 0.1
  causal: false
  lookahead: 0
data:
  hours: 0
  train_folds: [0, 1]
  validation_folds: [2]
  sets:
    singing: {weight: 0.6, spread: 0.02, window: 0.05}
  augmentation: {semitones: 2, room: 0.3}
synthetic:
  hours: 0.01
  kinds: {tones: 1, hits: 1}
optimiser: {steps: 20, batch_size: 2, crop: 2, learning_rate: 0.03}
trainer: {accelerator: cpu, validate_every: 10}
