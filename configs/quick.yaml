# A first run that needs no download: lambda and gamma, learned on scikit-image's example pictures.
seed_everything: 0
model:
  layer:
    iterations: 5
  learning_rate: 0.05
data:
  sigma: [10, 40]
  validation: 0.2
  steps_per_epoch: 100
trainer:
  default_root_dir: runs/quick
  max_epochs: 6
