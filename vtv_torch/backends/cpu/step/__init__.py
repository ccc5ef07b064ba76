"""The shrinkage step and its gradient, fused into one pass down a strip of rows."""
