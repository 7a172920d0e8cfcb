# The large network that teaches `learned`. It starts from two merged into one, which between them read every cue.
version: 1
extends: wide-balance
init: learned-full
teacher: null
data:
  hours: 7
synthetic:
  hours: 6.5
  share: 0.36
  kinds:
    {events: 28, strokes: 11.5, rolls: 3.5, strums: 3.2, hits: 6.4, tones: 10, background: 1.5, voice: 3, pianist: 7, mixture: 3,
     chamber: 6, bank-bowed: 4, bank-wind: 3.5, bank-plucked: 7.5, bank-voice: 1, bank-drums: 2.5}
optimiser:
  steps: 2500
  learning_rate: 0.004
trainer:
  validate_every: 250
