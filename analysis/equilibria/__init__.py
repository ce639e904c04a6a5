"""Yield per recruit, reference points, and what a mesh change does in the long run."""
