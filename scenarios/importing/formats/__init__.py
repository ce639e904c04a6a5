"""A reader for each format of stock assessment."""
