# The shipped model `gray-real`: `gray` at two scales, with a meter that finds the noise.
seed_everything: 0
model:
  layer: {weights: gray, meter: 56, scales: 2}
  learning_rate: 0.006
  filter_rate: 0.0012
  gate_rate: 0.002
  meter_rate: 0.003
data:
  clean: [data/BSDS400, data/Kodak24]
  noise: {photons: 0.46, camera: 0.1, raw: 0.02, white: 0.29, none: 0.08, graphics: 0.05}
  validation_pairs: [data/FMD/validate]
  sigma: [3, 60]
  patch_size: 80
  batch_size: 6
  steps_per_epoch: 2000
trainer:
  default_root_dir: runs/gray-real
  max_epochs: -1
  max_time: "00:00:40:00"
