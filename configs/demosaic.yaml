# The shipped model `demosaic`, for a Bayer mosaic with σ from 0 to 20.
seed_everything: 0
model:
  layer: {denoiser: color, iterations: 5}
  learning_rate: 0.015
  filter_rate: 0.001
  gate_rate: 0.002
data:
  # A photograph at full size has been demosaiced already, so half of the patches are shrunk.
  clean: [data/BSDS400, data/Kodak24, data/Kodak24, data/Kodak24]
  validation: 0.03
  operator: {class_path: vtv_torch.operators.Bayer}
  degradation: {sigma: [0, 20], tolerance: 0.7}
  cropping: {patch_size: 48, min_scale: 0.3, recolor: true}
  batch_size: 4
  steps_per_epoch: 500
trainer:
  default_root_dir: runs/demosaic
  max_epochs: -1
  max_time: "00:00:15:00"
