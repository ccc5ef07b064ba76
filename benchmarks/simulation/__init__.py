"""Random scenes under random noise, to find where `denoise` does harm before its users do."""
