# Enlarging by 3, from pictures that were reduced bicubically and rounded to 8 bits.
seed_everything: 0
model:
  layer: {denoiser: color, iterations: 4}
  learning_rate: 0.02
  filter_rate: 0.001
  gate_rate: 0.003
data:
  clean: [data/BSDS400, data/Kodak24]
  validation: 0.03
  operator: {class_path: vtv_torch.operators.Downsample, init_args: {factor: 3}}
  degradation: {sigma: [0, 0], clipped: 1, tolerance: 3}
  cropping: {patch_size: 63, min_scale: 0.6}
  batch_size: 3
  steps_per_epoch: 500
trainer:
  default_root_dir: runs/upscale
  max_epochs: -1
  max_time: "00:00:15:00"
