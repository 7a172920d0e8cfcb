# The fifth stage of `learned`: the clips of the large network, and that network as the teacher.
version: 1
extends: wide-full
init: learned
teacher: {checkpoint: learned-full, share: 0.6, synthetic_share: 0}
synthetic:
  hours: 6.65
  kinds:
    {events: 28, strokes: 11.5, rolls: 3.5, drones: 2.3, strums: 3.2, hits: 6.4, tones: 10, background: 1.5, voice: 3,
     pianist: 7, mixture: 3, chamber: 6, bank-bowed: 4, bank-wind: 3.5, bank-plucked: 7.5, bank-voice: 1, bank-drums: 2.5}
optimiser:
  steps: 2000
  learning_rate: 0.0012
