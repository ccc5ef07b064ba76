# The shipped model `gray-small`: the paper's filters, with lambda and gamma learned for each iteration.
seed_everything: 0
model:
  layer:
    iterations: 8
    task: denoise
  learning_rate: 0.04
data:
  clean: data/Train400
  batch_size: 8
  sigma: [5, 55]
  patch_size: 80
  steps_per_epoch: 250
trainer:
  default_root_dir: runs/gray-small
  max_epochs: 12
