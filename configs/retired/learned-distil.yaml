# The second stage of `learned` and `learned-full`: fold 4 too, and a teacher.
# Set `init` and `teacher.checkpoint` to networks of your own, as the model card does.
version: 1
seed: 2
init: learned
threshold: 0.45
teacher: {checkpoint: learned-full, share: 0.7}
data:
  hours: 13
  train_folds: [0, 1, 2, 3, 4]
  validation_folds: []
  sets:
    singing: {weight: 0.55, spread: 0.02, window: 0.05}
    holzapfel: {weight: 1.3}
    modal: {weight: 0.5}
  augmentation: {semitones: 5, tempo: 0.03, mix: 0.15, room: 0.1, gain: 0.2, noise: 0.2, band_limit: 0.2}
synthetic:
  hours: 3
  share: 0.2
  live: 0.7
  kinds: {piano: 6, plucked: 6, bowed: 12, wind: 9, drums: 4, other: 4, mixture: 12, voice: 10, tones: 18, hits: 17, background: 2}
optimiser:
  steps: 7000
  learning_rate: 0.005
