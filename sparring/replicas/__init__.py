"""Cheap stand-ins for the simulator: causal skeletons, fitted by EM and mixed into an ensemble."""
