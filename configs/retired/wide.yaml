# What the second stage of every shipped network shares: wider recordings, and synthesis as wide as hearing.
# It needs --set synthetic.banks=FOLDER. The `wide-...` configs extend it.
version: 1
data:
  hours: 9
  train_folds: [0, 1, 2, 3, 4]
  validation_folds: []
  sets:
    boeck: {weight: 1.15, slack: 0.003}
    holzapfel: {weight: 1.5, slack: 0.006}
    modal: {weight: 0.5}
    singing: {weight: 0.8, spread: 0.014, slack: 0.016, window: 0.05}
    enst: {weight: 0.55, slack: 0.003}
    maps: {weight: 1.0, slack: 0.008, window: 0.05}
    pjs: {weight: 0.25, spread: 0.014, slack: 0.02, window: 0.05}
    violin: {weight: 1.0, spread: 0.012, slack: 0.028, window: 0.05}
  augmentation: {semitones: 6, tempo: 0.02, mix: 0.12, room: 0.12, gain: 0.2, noise: 0.2, band_limit: 0.17, rustle: 0.03, backdrop: 0.04, contrast: 0.08}
synthetic:
  hours: 10.4
  share: 0.42
  live: 0.7
  kinds:
    {events: 22, strokes: 9, strums: 2.5, hits: 5, tones: 8, background: 1.5, voice: 4, piano: 2, pianist: 7, plucked: 2.5,
     bowed: 3, wind: 2.5, drums: 2, other: 2, mixture: 6, chamber: 6, bank-bowed: 4.5, bank-wind: 4.5, bank-plucked: 6,
     bank-voice: 2, bank-drums: 2}
  augmentation: {semitones: 2.5, room: 0.5, gain: 0.3, noise: 0.6, rustle: 0.3, backdrop: 0.12, contrast: 0.12}
