# A small head on the cues of `fusion` and `auditory-fusion`, sized for a few minutes of labels.
# To fuse cues of your own, copy this file and list them under `inputs`.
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
  hours: 0.5
  augmentation: &changes {semitones: 4, tempo: 0, mix: 0.1, hall: 0.2, loud_noise: 0.35, auto_gain: 0.1}
synthetic:  # a few minutes of music hold too few kinds of sound, and too few pauses
  hours: 0.55
  share: 0.4
  kinds: {events: 2, song: 2, beats: 1, tones: 1, voice: 1, strums: 1, pauses: 1, outdoors: 1}
  augmentation: *changes
optimiser: {steps: 1500, learning_rate: 0.005}
trainer: {validate_every: 500}
