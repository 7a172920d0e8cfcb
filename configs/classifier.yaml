# A classifier from the start. Each family has few recording set-ups, so heavy augmentation and synthesis
# keep it from learning the microphone or the codec.
version: 1
data:
  hours: 5
  augmentation: {semitones: 5, tempo: 0.1, room: 0.4, noise: 0.5, equaliser: 0.9, band_limit: 0.15}
synthetic:
  hours: 6
  share: 0.5
  kinds: {piano: 12, plucked: 16, bowed: 17, wind: 20, drums: 8, choir: 1, voice: 4, mixture: 4}
optimiser:
  steps: 3000
  batch_size: 32
  crop: 2.5
  weight_decay: 0.15
trainer:
  validate_every: 500
