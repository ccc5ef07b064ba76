# The shipped color-large: this stage, after gray-large-stage1.yaml. See train/README.md.
seed_everything: 0
model:
  layer:
    weights: train/gray-large-stage1.safetensors
    boundary: open
    color: true
    chroma_filters: 5
    scales: 3
  learning_rate: 0.01
  filter_rate: 0.001
  gate_rate: 0.0025
data:
  clean: [data/BSDS400, data/Kodak24]
  validation: 0.03
  sigma: [2, 75]
  tolerance: 0.2
  patch_size: 64
  min_scale: 0.6
  seamless: true
  batch_size: 4
  steps_per_epoch: 1500
trainer:
  default_root_dir: runs/color-large
  max_epochs: -1
  max_time: "00:01:58:00"
