# The paper's deblurring task in 8 learned iterations: a periodic 1x9 box, and noise of sigma 5.
seed_everything: 0
model:
  layer:
    iterations: 8
    boundary: periodic
    task: deblur
  learning_rate: 0.04
data:
  clean: data/Train400
  sigma: [5, 5]
  blurs: [paper]
  kernel_size: 9
  periodic: true
  patch_size: 96
  batch_size: 4
  steps_per_epoch: 250
trainer:
  default_root_dir: runs/paper-deblur
  max_epochs: 4
