# Makes `drums`. checkpoints/remake.sh has the command, which gives the paths.
# It starts from `learned-open`, as `learned` was trained on the onsets of MDB Drums, which is for scoring.
version: 1
init: released/learned-open.safetensors
threshold: 0.35
model:
  classes: [kick, snare, hihat, tom, cymbal]
  stride: 2
  width: 80
  dilations: [1, 2, 4, 8, 16, 32]
  gate: 16
  gate_span: 15
  inputs:
    - module: spectrum
      options: &short {window: 0.0232, bands: 64, max_frequency: 18500}
      pool: 4
    - module: spectrum
      options: &long {window: 0.0696, bands: 72, max_frequency: 2640, knee: 400}
      pool: 3
      stride: 2
    # The same bands without convolutions and pooling, which discard where in the spectrum a sound lies.
    - {module: spectrum, options: *short, channels: []}
    - {module: spectrum, options: *long, channels: [], stride: 2}
data:
  hours: 1
  train_folds: [0, 1, 2, 3, 4, 5]
  validation_folds: []
  sets:
    default: {slack: 0.003, window: 0.05}
  augmentation:
    {semitones: 3, tempo: 0, mix: 0.12, room: 0.05, equaliser: 0.9, band_limit: 0.01, codec: 0.03,
     recorded_room: 0.2, loud_noise: 0.03}
synthetic:
  hours: 3.6
  share: 0.65
  live: 0.5
  kinds: {grooves: 34, loud-grooves: 10, band-grooves: 11, pianist: 1, plucked: 1, voice: 1, outdoors: 1}
  augmentation:
    {semitones: 1, room: 0.2, gain: 0.3, noise: 0.4, equaliser: 0.7, band_limit: 0.01, codec: 0.03,
     recorded_room: 0.35, loud_noise: 0.03}
optimiser:
  steps: 4000
  learning_rate: 0.005
trainer:
  precision: bf16-mixed  # on a CPU without bfloat16 instructions, 32-true is far faster
  validate_every: 1000
