# The second stage of `learned-open`: synthesis and the banks alone, with no recording and no teacher.
version: 1
extends: wide-learned
init: learned-open
threshold: 0.4  # chosen on real recordings
model:
  dilations: [1, 2, 4, 8]
  dropout: 0.2
  smoothing: 0.05
data:
  hours: 0
synthetic:
  hours: 11.8
  kinds:
    {events: 22, strokes: 9, rolls: 2.5, strums: 2.5, hits: 5, tones: 8, background: 1.5, voice: 4, piano: 2, pianist: 7,
     plucked: 2.5, bowed: 3, wind: 2.5, drums: 2, other: 2, mixture: 18, chamber: 6, bank-bowed: 4.5, bank-wind: 4.5,
     bank-plucked: 6, bank-voice: 2, bank-drums: 2}
optimiser:
  steps: 2000
  learning_rate: 0.003
