# The shipped model `gray`: learned filters and a gate, for grey pictures.
seed_everything: 0
model:
  layer:
    iterations: 6
    learn_filters: true
    filter_size: 5
    gate: 24
    gate_window: 7
    task: denoise
  filter_rate: 0.004
  gate_rate: 0.005
data:
  clean: [data/Train400, data/Kodak24]
  sigma: [2, 75]
  clipped: 0.1
  patch_size: 80
  min_scale: 0.6
  batch_size: 6
  steps_per_epoch: 1000
trainer:
  default_root_dir: runs/gray
  max_epochs: 15
