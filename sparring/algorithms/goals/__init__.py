"""Studies with limits on outcomes, or with several objectives."""
