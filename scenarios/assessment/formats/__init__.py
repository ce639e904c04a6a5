"""A reader for each format. All give an `Assessment`, in the units and on the ages of their source."""
