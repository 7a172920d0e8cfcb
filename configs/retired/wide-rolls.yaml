# The fourth stage of `learned`: rolls of short tones, which it would otherwise take for one rough call.
version: 1
extends: wide-balance
synthetic:
  hours: 5.3
  kinds:
    {events: 33, strokes: 14, rolls: 6, strums: 4, hits: 7, tones: 11, background: 1.5, pianist: 6, chamber: 5,
     bank-bowed: 3, bank-wind: 3, bank-plucked: 9, bank-drums: 3}
optimiser:
  steps: 300
  learning_rate: 0.0003
trainer:
  validate_every: 300
