# The last stage of `learned`: more ghost notes, and pauses in very clean recordings.
version: 1
extends: wide-taught
synthetic:
  hours: 7.42
  share: 0.38
  kinds:
    {events: 28, strokes: 11.5, ghosts: 8, hushed: 4, rolls: 3.5, drones: 2.3, strums: 3.2, hits: 6.4, tones: 10, background: 1.5,
     voice: 3, pianist: 7, mixture: 3, chamber: 6, bank-bowed: 4, bank-wind: 3.5, bank-plucked: 7.5, bank-voice: 1, bank-drums: 2.5}
optimiser:
  steps: 300
  batch_size: 16
  learning_rate: 0.0004
trainer:
  validate_every: 300
