# The second stage of gray-large. Its first checkpoint, at step 1,500, is kept in train/.
seed_everything: 0
model:
  layer:
    weights: train/gray-large-stage1.safetensors
    boundary: open
    iterations: 10
    scales: 2
  learning_rate: 0.01
  filter_rate: 0.001
  gate_rate: 0.0025
data:
  clean: [data/BSDS400, data/Kodak24]
  validation: 0.03
  sigma: [2, 75]
  tolerance: 0.35
  patch_size: 64
  seamless: true
  batch_size: 6
  steps_per_epoch: 1500
trainer:
  default_root_dir: runs/gray-large-stage2
  max_epochs: -1
  max_time: "00:01:35:00"
