# The shipped model `color-small`: the paper's filters, with lambda and gamma learned for each iteration.
seed_everything: 0
model:
  layer:
    iterations: 8
    color: true
    task: denoise
  learning_rate: 0.04
data:
  clean: data/Kodak24
  channels: 3
  validation: 0.1
  min_scale: 0.4
  recolor: true
  batch_size: 6
  sigma: [5, 55]
  patch_size: 80
  steps_per_epoch: 250
trainer:
  default_root_dir: runs/color-small
  max_epochs: 6
