# The fourth stage of color-large. Its result is kept in train/.
seed_everything: 0
model:
  layer:
    weights: train/color-large-stage3.safetensors
  learning_rate: 0.012
  filter_rate: 0.0012
  gate_rate: 0.003
data:
  clean: [data/BSDS400, data/Kodak24]
  validation: 0.03
  sigma: [2, 75]
  even_sigma: true
  tolerance: 0.2
  patch_size: 64
  min_scale: 0.5
  recolor: true
  seamless: true
  patch_seed: 4
  batch_size: 4
  steps_per_epoch: 1000
trainer:
  default_root_dir: runs/color-large-stage4
  max_epochs: -1
  max_time: "00:01:45:00"
