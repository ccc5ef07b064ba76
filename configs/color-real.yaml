# The shipped model `color-real`: `color` at three scales, with a meter that finds the noise.
seed_everything: 0
model:
  layer: {weights: color, meter: 56, scales: 3}
  learning_rate: 0.006
  filter_rate: 0.0012
  gate_rate: 0.002
  meter_rate: 0.003
data:
  clean: [data/BSDS400, data/Kodak24]
  noise: {camera: 0.56, raw: 0.03, pairs: 0.08, white: 0.23, none: 0.07, graphics: 0.03}
  pairs: [data/SIDD/train]
  validation_pairs: [data/PolyU, data/SIDD/validate]
  sigma: [3, 60]
  patch_size: 80
  batch_size: 4
  steps_per_epoch: 2000
trainer:
  default_root_dir: runs/color-real
  max_epochs: -1
  max_time: "00:01:28:00"
