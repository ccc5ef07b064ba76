# The fourth stage of gray-large. Its result is kept in train/.
seed_everything: 0
model:
  layer:
    weights: train/gray-large-stage3.safetensors
  learning_rate: 0.008
  filter_rate: 0.0008
  gate_rate: 0.002
data:
  clean: [data/BSDS400, data/Kodak24]
  validation: 0.03
  sigma: [2, 75]
  even_sigma: true
  tolerance: 0.2
  patch_size: 64
  seamless: true
  patch_seed: 4
  batch_size: 6
  steps_per_epoch: 1000
trainer:
  default_root_dir: runs/gray-large-stage4
  max_epochs: -1
  max_time: "00:01:45:00"
