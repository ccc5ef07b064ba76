# The shipped model `deblur`: any kernel, sigma from 1 to 10, an open boundary.
seed_everything: 0
model:
  layer:
    iterations: 12
    learn_filters: true
    gate: 24
    gate_window: 7
    task: deblur
  filter_rate: 0.004
  gate_rate: 0.005
data:
  clean: [data/Train400, data/Kodak24]
  sigma: [0.8, 11]
  blurs: [shake, shake, shake, line, gaussian, defocus]
  kernel_size: 29
  patch_size: 92
  min_scale: 0.7
  batch_size: 4
  steps_per_epoch: 500
trainer:
  default_root_dir: runs/deblur
  max_epochs: 18
