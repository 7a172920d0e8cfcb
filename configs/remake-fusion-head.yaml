# Makes `fusion-head`: the network of fusion-head.yaml, on more recordings and for longer.
# checkpoints/remake.sh has the command, which gives the paths.
version: 1
model:
  inputs:
    - {module: flux, options: {window: 0.0232, bands: 48, max_frequency: 16000}, channels: [8, 16], pool: 4}
    - {module: flux, options: {window: 0.0696, bands: 96, max_frequency: 9000}, channels: [8, 16, 16], pool: 4}
    - {module: group-delay, channels: [8, 16], pool: 4}
    - {module: auditory, options: &ear {min_frequency: 92.5, fade: true}, channels: [8, 16, 16], pool: 4}
    - {module: hps, options: *ear, channels: [8, 16], pool: 6}
    - {module: yin, channels: [8]}
  width: 48
  stride: 2
  gate: 8
data:
  hours: 2
  sets:
    boeck: {weight: 1.2}
    holzapfel: {weight: 1.5}
    modal: {weight: 0.5}
    singing: {weight: 0.6, spread: 0.018, window: 0.05}
    enst: {weight: 0.3, slack: 0.003}
    maps: {weight: 0.9, slack: 0.008, window: 0.05}
    pjs: {weight: 0.04, spread: 0.014, slack: 0.02, window: 0.05}
    violin: {weight: 0.3, spread: 0.012, slack: 0.028, window: 0.05}
  augmentation: &changes {semitones: 4, tempo: 0, mix: 0.1, hall: 0.2, loud_noise: 0.35, auto_gain: 0.1}
synthetic:
  hours: 1.1
  share: 0.4
  kinds: {events: 2, song: 2, beats: 1, tones: 1, voice: 1, strums: 1, pauses: 1, outdoors: 1}
  augmentation: *changes
optimiser: {steps: 3000, learning_rate: 0.005}
trainer: {validate_every: 3000, precision: bf16-mixed}
