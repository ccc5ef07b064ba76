"""The Numba kernels of the fused back end. Only a call of a fused operator imports them."""
