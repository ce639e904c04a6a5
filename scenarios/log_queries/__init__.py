"""Questions about a log that need to know of fisheries, such as what was in force on a date."""
