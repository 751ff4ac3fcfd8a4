"""A Gaussian process over a batch of independent runs, as one tensor program."""
