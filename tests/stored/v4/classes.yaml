# The config of classes.safetensors, and of resume-classes.ckpt, which was stopped after four steps.
version: 1
classes: true
model:
  inputs:
    - {module: spectrum, options: {bands: 8, window: 0.02}, channels: [2], pool: 2}
    - {module: flux, options: {bands: 8, window: 0.04}, channels: [2], stride: 2}
  width: 8
  dilations: [1, 2]
  stride: 2
  gate: 2
data: {hours: 0.004}
optimiser: {steps: 8, batch_size: 2, crop: 1, learning_rate: 0.03}
trainer: {validate_every: 4, accelerator: cpu}
