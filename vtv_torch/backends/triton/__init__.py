"""The shrinkage step for GPUs. All modules but `operators` import Triton."""
