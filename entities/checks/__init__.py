"""Whether the parts of a model fit together. All of it is checked before a run."""
