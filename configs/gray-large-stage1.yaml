# The first stage of gray-large and color-large. Its result is kept in train/.
seed_everything: 0
model:
  layer:
    iterations: 8
    filters: cubic
    learn_filters: true
    filter_size: 7
    gate: 48
    gate_window: 7
    task: denoise
    boundary: periodic
  filter_rate: 0.0012
  gate_rate: 0.003
data:
  clean: [data/BSDS400, data/Kodak24]
  validation: 0.03
  sigma: [2, 75]
  clipped: 0.05
  tolerance: 0.35
  patch_size: 64
  min_scale: 0.7
  batch_size: 6
  steps_per_epoch: 2000
trainer:
  default_root_dir: runs/gray-large-stage1
  max_epochs: -1
  max_steps: 14000
