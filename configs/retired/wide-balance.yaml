# The third stage of `learned`. Widening costs accuracy on mixed music and singing, so those weigh more here,
# and the network from before it teaches on the recordings: set `teacher.checkpoint` to that one.
version: 1
extends: wide
seed: 0
init: learned
threshold: 0.45
teacher: {checkpoint: learned-full, share: 0.6, synthetic_share: 0}
data:
  hours: 4.5
  sets:
    boeck: {weight: 1.15}
    holzapfel: {weight: 1.5}
    modal: {weight: 0.5}
    singing: {weight: 0.9, spread: 0.018, window: 0.05}
    enst: {weight: 0.15, slack: 0.003}
    maps: {weight: 0.3, slack: 0.008, window: 0.05}
    pjs: {weight: 0.04, spread: 0.014, slack: 0.02, window: 0.05}
    violin: {weight: 0.3, spread: 0.012, slack: 0.028, window: 0.05}
  augmentation: {semitones: 4, tempo: 0, mix: 0.08, room: 0.08, gain: 0.15, noise: 0.15, band_limit: 0.17, contrast: 0.04}
synthetic:
  hours: 5
  share: 0.28
  kinds:
    {events: 33, strokes: 14, strums: 4, hits: 7, tones: 11, background: 1.5, pianist: 6, chamber: 5, bank-bowed: 3,
     bank-wind: 3, bank-plucked: 9, bank-drums: 3}
optimiser:
  steps: 2500
  learning_rate: 0.0025
trainer:
  validate_every: 500
