"""Checks what a user's script asks for, and carries it out for a batch of replicates."""
