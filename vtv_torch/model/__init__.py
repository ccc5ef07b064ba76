"""What a layer holds, and how that and the noise become a schedule for the solver."""
