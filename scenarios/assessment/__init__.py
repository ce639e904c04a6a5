"""Turns a stock assessment in the Lowestoft (CEFAS VPA) format into a scenario."""
