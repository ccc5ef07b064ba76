# The shipped model `color`: learned filters and a gate over all three opponent channels.
seed_everything: 0
model:
  layer:
    iterations: 6
    color: true
    learn_filters: true
    filter_size: 5
    gate: 36
    gate_window: 7
    task: denoise
  filter_rate: 0.004
  gate_rate: 0.004
data:
  clean: data/Kodak24
  channels: 3
  validation: 0.1
  sigma: [2, 75]
  clipped: 0.1
  patch_size: 48
  min_scale: 0.4
  recolor: true
  batch_size: 6
  steps_per_epoch: 1000
trainer:
  default_root_dir: runs/color
  max_epochs: 14
