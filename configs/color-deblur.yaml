# The shipped model `color-deblur`: plug and play from `color`, for kernels that are a little wrong.
seed_everything: 0
model:
  layer: {denoiser: color, iterations: 4}
  learning_rate: 0.008
  filter_rate: 0.0006
  gate_rate: 0.0015
data:
  # Kodak24 is small, and its colour is sharp where that of JPEGs is soft, so it comes several times.
  clean: [data/BSDS400, data/Kodak24, data/Kodak24, data/Kodak24, data/Kodak24, data/Kodak24]
  validation: 0.02
  degradation:
    sigma: [0.7, 14]
    blurs: [shake, shake, shake, shake, line, gaussian, defocus]
    kernel_size: 25
    wrong_kernels: 0.5
    jpeg: 0.2
  patch_size: 64
  min_scale: 0.45
  recolor: true
  batch_size: 3
  steps_per_epoch: 1000
trainer:
  default_root_dir: runs/color-deblur
  max_epochs: -1
  max_time: "00:00:20:00"
