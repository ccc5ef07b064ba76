# The shipped model `color-large`: this stage, after color-large-stage5.yaml.
seed_everything: 0
model:
  layer:
    weights: train/color-large-stage5.safetensors
    gate: 54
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
  patch_seed: 6
  batch_size: 8
  steps_per_epoch: 1000
trainer:
  default_root_dir: runs/color-large
  max_epochs: -1
  max_time: "00:02:00:00"
  accelerator: cpu
  devices: 2
  strategy: ddp
