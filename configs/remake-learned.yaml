# The last stage of `learned`: small steps, with more hum, beeps, far talk and handling noise.
# checkpoints/remake.sh has the command, which gives the paths.
version: 1
init: learned-middle.safetensors
teacher: {checkpoint: released/learned.safetensors, share: 0.5, synthetic_share: 0}
threshold: 0.4
data:
  hours: 8
  train_folds: [0, 1, 2, 3, 4]
  validation_folds: []
  sets:
    boeck: {weight: 1.2}
    holzapfel: {weight: 1.5}
    modal: {weight: 0.5}
    singing: {weight: 0.9, spread: 0.018, window: 0.05}
    enst: {weight: 0.2, slack: 0.003}
    maps: {weight: 0.5, slack: 0.008, window: 0.05}
    pjs: {weight: 0.04, spread: 0.014, slack: 0.02, window: 0.05}
    violin: {weight: 0.3, spread: 0.012, slack: 0.028, window: 0.05}
  augmentation:
    {semitones: 4, tempo: 0, mix: 0.08, room: 0.03, gain: 0.15, noise: 0.1, band_limit: 0.15, contrast: 0.04,
     silence: 0.03, recorded_room: 0.22, hall: 0.19, loud_noise: 0.27, auto_gain: 0.1}
rooms:
  # These places are for scoring.
  left_out: [drumheller, gas-station, gold-coffee-shop, hotel-room, pcc, rome, royal-ballroom, sunnybrook]
synthetic:
  hours: 12
  share: 0.38
  live: 0.7
  kinds:
    {events: 17, whistles: 4, glides: 14, song: 14, animals: 2, beats: 7, strokes: 5, ghosts: 3.5, hushed: 2.5, rolls: 2,
     drum-rolls: 2.5, drones: 2, strums: 2, hits: 4, ticks: 4, drumming: 4, tones: 7.5, background: 7, flutter: 10,
     outdoors: 10, crowd: 13, whispers: 12, over-hum: 5, voice: 2, pianist: 2, mixture: 1, chamber: 7,
     bank-piano: 7, bank-bowed: 3, bank-wind: 3, bank-plucked: 9, bank-handled: 16, bank-voice: 1, bank-drums: 3,
     ambience: 4, pauses: 30, drizzle: 7, beeps: 13, over-mains: 14}
  augmentation:
    {semitones: 2.5, room: 0.25, gain: 0.3, noise: 0.5, rustle: 0.3, backdrop: 0.1, contrast: 0.1,
     silence: 0.08, recorded_room: 0.27, hall: 0.27, loud_noise: 0.42, auto_gain: 0.12}
optimiser:
  steps: 3000
  learning_rate: 0.00025
trainer:
  precision: bf16-mixed  # on a CPU without bfloat16 instructions, 32-true is far faster
  validate_every: 1000
