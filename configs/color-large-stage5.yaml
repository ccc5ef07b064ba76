# The fifth stage of color-large. Its result is kept in train/.
seed_everything: 0
model:
  layer:
    weights: train/color-large-stage4.safetensors
  learning_rate: 0.012
  filter_rate: 0.0012
  gate_rate: 0.003
data:
  clean: [data/BSDS400, data/Kodak24]
  validation: 0.03
  sigma: [2, 75]
  tolerance: 0.2
  patch_size: 64
  min_scale: 0.5
  recolor: true
  seamless: true
  patch_seed: 5
  batch_size: 8
  steps_per_epoch: 1000
trainer:
  default_root_dir: runs/color-large-stage5
  max_epochs: -1
  max_time: "00:01:55:00"
