# The second stage of color-large. Its first checkpoint, at step 1,500, is kept in train/.
seed_everything: 0
model:
  layer:
    weights: train/gray-large-stage1.safetensors
    boundary: open
    color: true
    chroma_filters: 5
    scales: 3
  learning_rate: 0.012
  filter_rate: 0.0012
  gate_rate: 0.003
data:
  clean: [data/BSDS400, data/Kodak24]
  validation: 0.03
  sigma: [2, 75]
  tolerance: 0.35
  patch_size: 64
  min_scale: 0.6
  seamless: true
  batch_size: 4
  steps_per_epoch: 1500
trainer:
  default_root_dir: runs/color-large-stage2
  max_epochs: -1
  max_time: "00:01:36:00"
