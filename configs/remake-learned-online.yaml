# Makes the shipped `learned-online`. checkpoints/remake.sh has the command, which gives the paths.
version: 1
init: earlier/learned-online.safetensors
teacher: {checkpoint: earlier/learned-full.safetensors, share: 0.5, synthetic_share: 0}
threshold: 0.4
model:  # its windows end 11.6 ms after their frame, and it waits one frame more
  causal: true
  lookahead: 1
  dilations: [1, 2, 4, 8]
  gate: 16
  gate_span: 15
  inputs:
    - module: spectrum
      options: {window: 0.0232, bands: 64, max_frequency: 18500, lookahead: 0.0116}
    - module: spectrum
      options: {window: 0.0696, bands: 96, max_frequency: 5000, knee: 400, lookahead: 0.0116}
data:
  hours: 16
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
  hours: 16
  share: 0.5
  live: 0.7
  kinds:
    {events: 16, whistles: 7, song: 13, animals: 2, beats: 6, strokes: 6, ghosts: 3.5, hushed: 2.5, rolls: 2, drum-rolls: 2.5,
     drones: 2, strums: 2, hits: 4, tones: 7.5, background: 3, outdoors: 5, crowd: 1, voice: 2, pianist: 1.5, mixture: 1,
     chamber: 5, bank-piano: 5, bank-bowed: 3, bank-wind: 3, bank-plucked: 9, bank-voice: 1, bank-drums: 3, ambience: 4,
     pauses: 11, gated: 12}
  augmentation:
    {semitones: 2.5, room: 0.4, gain: 0.3, noise: 0.5, rustle: 0.3, backdrop: 0.1, contrast: 0.1,
     silence: 0.08, hall: 0.26, loud_noise: 0.42, auto_gain: 0.12}
optimiser:
  steps: 7000
  learning_rate: 0.003
trainer:
  precision: bf16-mixed  # on a CPU without bfloat16 instructions, 32-true is far faster
  validate_every: 1000
