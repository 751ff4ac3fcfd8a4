"""One Bayesian optimiser, with its settings, its presets and its acquisitions."""
