"""Drawing causal skeletons, from a language model or from the data."""
