"""The FFT solve of a denoising iteration, fused into one kernel."""
