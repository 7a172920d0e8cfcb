# Makes the shipped `learned-open`. checkpoints/remake.sh has the command, which gives the paths.
version: 1
init: released/learned-open.safetensors
teacher: {checkpoint: released/learned-open.safetensors, share: 0.55}
threshold: 0.325
model:
  gate: 16
  gate_span: 30
  stride: 2
  dilations: [1, 2, 4, 8]
  dropout: 0.2
  smoothing: 0.05
  inputs:
    - module: spectrum  # a short window for attacks
      options: {window: 0.0232, bands: 64, max_frequency: 18500}
      pool: 4
    - module: spectrum  # a long one for pitch
      options: {window: 0.0696, bands: 72, max_frequency: 2640, knee: 400}
      pool: 3
      stride: 2
data:
  hours: 0
rooms:
  # These places are for scoring.
  left_out: [drumheller, gas-station, gold-coffee-shop, hotel-room, pcc, rome, royal-ballroom, sunnybrook]
synthetic:
  hours: 9
  live: 0.7
  kinds:
    {events: 9, song: 7, animals: 1, beats: 4, strokes: 4, ghosts: 2.5, hushed: 1, rolls: 1, drum-rolls: 1, drones: 1,
     strums: 1.5, hits: 2.5, tones: 5, background: 0.5, outdoors: 2.5, voice: 4, pianist: 1.5, mixture: 21, plucked: 2,
     bowed: 3, wind: 3, drums: 2.5, chamber: 5, bank-piano: 5, bank-bowed: 3, bank-wind: 3, bank-plucked: 7, bank-voice: 1,
     bank-drums: 3.5, bank-handled: 2, ticks: 1, drumming: 1, ambience: 2, pauses: 3}
  augmentation:
    {semitones: 2.5, room: 0.25, gain: 0.3, noise: 0.5, rustle: 0.3, backdrop: 0.1, contrast: 0.1,
     silence: 0.08, recorded_room: 0.27, hall: 0.27, loud_noise: 0.42, auto_gain: 0.12}
optimiser:
  steps: 11000
  learning_rate: 0.001
trainer:
  precision: bf16-mixed  # on a CPU without bfloat16 instructions, 32-true is far faster
  validate_every: 1000
