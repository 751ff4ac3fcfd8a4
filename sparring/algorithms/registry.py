"""Every algorithm, by the name that a schedule calls it."""

from sparring.algorithms.bo import (
    ConfidenceBoundBO,
    ExpectedImprovementBO,
    ImprovementProbabilityBO,
)
from sparring.algorithms.ga import GeneticAlgorithm
from sparring.algorithms.otl import OnTrajectory
from sparring.algorithms.protocol import Algorithm
from sparring.algorithms.pso import ParticleSwarm
from sparring.algorithms.random import RandomSearch

ALGORITHMS: dict[str, type[Algorithm]] = {
    "random": RandomSearch,
    "bo-ei": ExpectedImprovementBO,
    "bo-ucb": ConfidenceBoundBO,
    "bo-pi": ImprovementProbabilityBO,
    "ga": GeneticAlgorithm,
    "pso": ParticleSwarm,
    "otl": OnTrajectory,
}
