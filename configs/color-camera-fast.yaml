# The shipped model `color-camera-fast`: `color-camera` with two iterations at full size.
seed_everything: 0
model:
  layer: {weights: color-camera, iterations: 2, coarse_iterations: 4}
  learning_rate: 0.005
  filter_rate: 0.001
  gate_rate: 0.0016
  meter_rate: 0.001
data:
  clean: [data/BSDS400, data/Kodak24]
  noise: {camera: 0.74, raw: 0.02, pairs: 0.11, white: 0.03, none: 0.07, graphics: 0.03}
  pairs: [data/SIDD/train]
  validation_pairs: [data/PolyU, data/SIDD/validate]
  sigma: [3, 60]
  patch_size: 80
  patch_seed: 2
  batch_size: 4
  steps_per_epoch: 2000
trainer:
  default_root_dir: runs/color-camera-fast
  max_epochs: -1
  max_time: "00:00:16:00"
