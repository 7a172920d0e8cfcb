# The last stage of `learned-open`. Its first stage teaches, which wins back music: set `teacher.checkpoint` to that.
version: 1
extends: wide-open
teacher: {checkpoint: learned-open, share: 0.5}
synthetic:
  hours: 3
  kinds:
    {mixture: 30, events: 6, strokes: 6, hits: 3, tones: 5, voice: 5, pianist: 8, plucked: 5, bowed: 6, wind: 5, drums: 3,
     chamber: 6, bank-bowed: 4, bank-wind: 4, bank-plucked: 5}
optimiser:
  steps: 500
  learning_rate: 0.0006
