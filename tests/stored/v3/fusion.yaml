# The config of the run whose state lies beside it, stopped after four steps.
version: 1
threshold: 0.375
model:
  inputs:
    - {module: spectrum, options: {bands: 8, window: 0.02}, channels: [2], pool: 2}
    - {module: auditory, options: {fade: true}, channels: [2], summed: true}
    - {module: spectral-flux, channels: [2]}
    - {module: hfc, options: {revision: 1}, channels: [2]}
  width: 4
  dilations: [1, 2]
  gate: 2
  gate_span: 5
  smoothing: 0.03
data: {hours: 0}
synthetic: {hours: 0.004, kinds: {hits: 1}}
optimiser: {steps: 8, batch_size: 2, crop: 1, learning_rate: 0.03}
trainer: {validate_every: 4, accelerator: cpu}
