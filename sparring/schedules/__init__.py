"""A schedule as data, the loop that runs one, and the race that chooses one."""
