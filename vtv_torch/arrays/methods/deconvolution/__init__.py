"""Deblurring real data: the noise, pixels that hold no measurement, and the solvers."""
