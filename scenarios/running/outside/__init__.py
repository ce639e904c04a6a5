"""State that users' code keeps outside itself, which would tie the replicates of a batch together."""
