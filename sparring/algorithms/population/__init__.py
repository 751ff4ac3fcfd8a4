"""Population methods: a genetic algorithm and a particle swarm."""
