"""The user's code as it is in memory: compared with an earlier run's, and sent to workers."""
