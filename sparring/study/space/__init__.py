"""The feasible designs of a study, as points of the unit cube."""
