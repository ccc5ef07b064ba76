"""The iterations of `solver.richardson_lucy`, fused."""
