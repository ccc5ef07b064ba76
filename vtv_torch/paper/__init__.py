"""The paper's experiments: its images, its tables and its figures."""
