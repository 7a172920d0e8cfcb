# The last stage of the shipped classifier. It needs --set synthetic.banks=FOLDER --set unknown.path=FOLDER_OF_SPEECH.
# Each family has few instruments and set-ups, so synthesis and hard changes keep those from being learnt.
version: 1
extends: classifier
init: classifier
reshape: 4
temperature: 1.13  # from the left-out test of benchmarks/families.py
data:
  hours: 3.5
  train_folds: [0, 1, 2, 3, 4]
  validation_folds: []
  sets:
    holzapfel: {weight: 1.5}
    modal: {weight: 2}
    singing: {weight: 0.6}
    enst: {weight: 0.4}
    maps: {weight: 0.4}
    pjs: {weight: 0.15}
    violin: {weight: 0.5}
  augmentation: &changes
    {semitones: 5, tempo: 0.02, room: 0.45, gain: 0.3, noise: 0.5, equaliser: 0.9, band_limit: 0.15, codec: 0.06,
     backdrop: 0.04, mix: 0}
unknown: {path: speech, hours: 0.5, share: 0.1, augmentation: *changes}
synthetic:
  hours: 6.5
  share: 0.6
  live: 0.3
  soundfonts:
    - /usr/share/sounds/sf2/FluidR3_GM.sf2
    - /usr/share/sounds/sf3/MuseScore_General_Full.sf3
    - /usr/share/sounds/sf2/TimGM6mb.sf2
    - /usr/share/sounds/sf2/sf_GMbank.sf2
  kinds:
    {piano: 7, pianist: 7, plucked: 8, bank-plucked: 7, bowed: 5, bank-bowed: 5, rubbed: 6, wind: 7, bank-wind: 5, blown: 6,
     single-notes: 8, drums: 3, bank-drums: 3, beats: 4, voice: 3, bank-voice: 2, mixture: 2, chamber: 4, calls: 5, background: 2}
  augmentation: {semitones: 3, room: 0.6, gain: 0.3, noise: 0.6, equaliser: 0.9, codec: 0.04, rustle: 0.15, backdrop: 0.06}
optimiser:
  steps: 1300
  learning_rate: 0.004
trainer:
  validate_every: 650
