"""What every other folder may use: argument checks and atomic writes."""
