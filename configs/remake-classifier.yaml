# Makes the classifier from the released one. checkpoints/remake.sh has the command, which gives the paths.
# Each family has few instruments and set-ups, so synthesis and strong augmentation keep those from being learnt.
version: 1
init: released/classifier.safetensors
reshape: 3
temperature: 1.0
data:
  hours: 2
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
    {semitones: 5, tempo: 0, mix: 0, room: 0.15, gain: 0.3, noise: 0.4, equaliser: 0.9, band_limit: 0.15, codec: 0.03,
     backdrop: 0.04, recorded_room: 0.35, hall: 0.25, loud_noise: 0.3, auto_gain: 0.1}
unknown: {path: speech, hours: 0.33, share: 0.16, augmentation: *changes}
rooms:
  # These places are for scoring.
  left_out: [drumheller, gas-station, gold-coffee-shop, hotel-room, pcc, rome, royal-ballroom, sunnybrook]
synthetic:
  hours: 5.5
  share: 0.62
  live: 0.3
  soundfonts:
    - /usr/share/sounds/sf2/FluidR3_GM.sf2
    - /usr/share/sounds/sf3/MuseScore_General_Full.sf3
    - /usr/share/sounds/sf2/TimGM6mb.sf2
    - /usr/share/sounds/sf2/sf_GMbank.sf2
  kinds:
    {piano: 6, pianist: 6, bank-piano: 14, plucked: 11, bank-plucked: 8, bowed: 5, bank-bowed: 6, rubbed: 7, wind: 10,
     bank-wind: 6, blown: 8, single-notes: 7, drums: 3, bank-drums: 4, beats: 5, voice: 3, bank-voice: 3, mixture: 3,
     chamber: 5, animals: 10, calls: 3, song: 1, background: 2, outdoors: 2, ambience: 3,
     room-tone: 14}
  augmentation:
    {semitones: 3, room: 0.3, gain: 0.3, noise: 0.5, equaliser: 0.9, band_limit: 0.08, codec: 0.02, rustle: 0.12,
     backdrop: 0.05, recorded_room: 0.35, hall: 0.28, loud_noise: 0.3, auto_gain: 0.1}
optimiser:
  steps: 3000
  learning_rate: 0.001
  batch_size: 32
  crop: 2.5
  weight_decay: 0.15
trainer:
  validate_every: 250
