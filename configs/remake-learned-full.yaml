# Makes `learned-full`, by adding the papers' cues to a `learned` that runs at the full frame rate.
# checkpoints/remake.sh has the command, which gives the paths.
version: 1
init: released/learned.safetensors
teacher: {checkpoint: earlier/learned-full.safetensors, share: 0.85, synthetic_share: 0}
threshold: 0.4
model:
  gate: 16
  gate_span: 15
  width: 96
  dropout: 0.15
  inputs:
    - module: spectrum  # a short window for attacks
      options: {window: 0.0232, bands: 64, max_frequency: 18500}
      pool: 4
    - module: spectrum  # a long one for pitch
      options: {window: 0.0696, bands: 72, max_frequency: 2640, knee: 400}
      pool: 3
    - module: flux
      options: &narrow {window: 0.0464, bands: 128, max_frequency: 11000}
      channels: [8, 16, 16]
      pool: 4
    - module: group-delay
      channels: [8, 16, 16]
      pool: 3
    - module: auditory
      options: {min_frequency: 92.5, fade: true}
      channels: [8, 16, 24]
      pool: 4
    - module: hps
      options: {min_frequency: 92.5, fade: true}
      channels: [8, 16, 16]
      pool: 6
    - module: spectrum  # narrow bands, in which a tone stands out of noise
      options: *narrow
      pool: 4
data:
  hours: 10
  train_folds: [0, 1, 2, 3, 4]
  validation_folds: []
  sets:
    boeck: {weight: 1.15}
    holzapfel: {weight: 1.5}
    modal: {weight: 0.5}
    singing: {weight: 0.9, spread: 0.018, window: 0.05}
    enst: {weight: 0.2, slack: 0.003}
    maps: {weight: 0.5, slack: 0.008, window: 0.05}
    pjs: {weight: 0.04, spread: 0.014, slack: 0.02, window: 0.05}
    violin: {weight: 0.3, spread: 0.012, slack: 0.028, window: 0.05}
  augmentation:
    {semitones: 4, tempo: 0, mix: 0.08, room: 0.06, gain: 0.15, noise: 0.1, band_limit: 0.15, contrast: 0.04,
     silence: 0.03, hall: 0.22, loud_noise: 0.3, auto_gain: 0.1}
synthetic:
  hours: 14
  share: 0.36
  live: 0.7
  kinds:
    {events: 18, whistles: 2, song: 14, animals: 2, beats: 6, strokes: 6, ghosts: 3.5, hushed: 2.5, rolls: 2,
     drum-rolls: 2.5, drones: 2, strums: 2, hits: 4, tones: 7.5, background: 5, flutter: 12, outdoors: 10,
     crowd: 12, whispers: 3.5, over-hum: 2.5, voice: 2, pianist: 1.5, mixture: 1, chamber: 6, bank-piano: 6,
     bank-bowed: 3, bank-wind: 3, bank-plucked: 9, bank-voice: 1, bank-drums: 3, ambience: 5, pauses: 24}
  augmentation:
    {semitones: 2.5, room: 0.4, gain: 0.3, noise: 0.5, rustle: 0.3, backdrop: 0.1, contrast: 0.1,
     silence: 0.08, hall: 0.26, loud_noise: 0.42, auto_gain: 0.12}
optimiser:
  steps: 2500
  learning_rate: 0.00025
trainer:
  validate_every: 500
