# MRI from 20% of k-space on radial spokes, with exact data of a real image.
seed_everything: 0
model:
  layer: {denoiser: gray, iterations: 8}
  learning_rate: 0.015
  filter_rate: 0.001
  gate_rate: 0.002
data:
  clean: [data/Train400, data/volumes/spm152.nii.gz, data/volumes/CT_pitch.nii.gz]
  validation: 0.03
  operator: {class_path: vtv_torch.training.radial_fourier, init_args: {size: 96, share: 0.2}}
  degradation: {sigma: [0, 0], tolerance: 2}
  cropping: {patch_size: 96, min_scale: 0.7}
  batch_size: 2
  steps_per_epoch: 500
trainer:
  default_root_dir: runs/mri
  max_epochs: -1
  max_time: "00:00:15:00"
