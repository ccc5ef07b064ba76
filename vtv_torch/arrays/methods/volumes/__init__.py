"""Stacks: which axis is the third, and how neighbouring slices help each other."""
