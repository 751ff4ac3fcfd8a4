"""A study, opened for one command."""
