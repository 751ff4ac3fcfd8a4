"""The commands other than the three stages."""
