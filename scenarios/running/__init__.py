"""Running a scenario: in batches, on workers, and into a folder."""
