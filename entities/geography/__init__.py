"""Where things are: grids, zones, ports and the way between them. Longitude comes before latitude."""
