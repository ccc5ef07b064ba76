# The shipped model `gray-deblur`: plug and play from `gray`, for kernels that are a little wrong.
seed_everything: 0
model:
  layer: {denoiser: gray, iterations: 8}
  learning_rate: 0.008
  filter_rate: 0.0006
  gate_rate: 0.0015
data:
  clean: [data/BSDS400, data/Kodak24]
  channels: 1
  validation: 0.02
  degradation:
    sigma: [0.7, 14]
    blurs: [shake, shake, shake, shake, line, gaussian, defocus]
    kernel_size: 25
    wrong_kernels: 0.5
    jpeg: 0.2
  patch_size: 64
  min_scale: 0.45
  batch_size: 4
  steps_per_epoch: 1000
trainer:
  default_root_dir: runs/gray-deblur
  max_epochs: -1
  max_time: "00:00:20:00"
