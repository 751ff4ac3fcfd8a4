"""Every algorithm, by the name that a schedule calls it."""

from sparring.algorithms.bayesian.bo import (
    ConfidenceBoundBO,
    ExpectedImprovementBO,
    ImprovementProbabilityBO,
)
from sparring.algorithms.bayesian.graph import GraphBO
from sparring.algorithms.bayesian.replica import ReplicaBO
from sparring.algorithms.bayesian.trust import TrustRegionBO
from sparring.algorithms.custom.adapter import adapter
from sparring.algorithms.goals.search import OutcomeBO
from sparring.algorithms.gradient.mtl import MultiTrajectory, ResidualMultiTrajectory
from sparring.algorithms.gradient.otl import OnTrajectory, ResidualOnTrajectory
from sparring.algorithms.gradient.otl_guided import GuidedOnTrajectory
from sparring.algorithms.gradient.otl_lookahead import LookaheadOnTrajectory
from sparring.algorithms.llm.designer import LLMDesigner
from sparring.algorithms.llm.solver import LLMSolver, ReasoningLLMSolver
from sparring.algorithms.population.ga import GeneticAlgorithm
from sparring.algorithms.population.pso import ParticleSwarm
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.algorithms.random import RandomSearch
from sparring.algorithms.society.algorithm import SurrogateSearch

ALGORITHMS: dict[str, type[BatchAlgorithm]] = {
    "random": RandomSearch,
    "bo-ei": ExpectedImprovementBO,
    "bo-ucb": ConfidenceBoundBO,
    "bo-pi": ImprovementProbabilityBO,
    "bo-trust": TrustRegionBO,
    "bo-graph": GraphBO,
    "bo-replica": ReplicaBO,
    "bo-outcomes": OutcomeBO,
    "ga": GeneticAlgorithm,
    "pso": ParticleSwarm,
    "otl": OnTrajectory,
    "otl-guided": GuidedOnTrajectory,
    "otl-residual": ResidualOnTrajectory,
    "otl-lookahead": LookaheadOnTrajectory,
    "mtl": MultiTrajectory,
    "mtl-residual": ResidualMultiTrajectory,
    "surrogates": SurrogateSearch,
    "llm-solver": LLMSolver,
    "llm-solver-cot": ReasoningLLMSolver,
    "llm-designer": LLMDesigner,
}


def algorithms(problem: Problem) -> dict[str, type[BatchAlgorithm]]:
    """Every algorithm that a schedule for this problem may name: the package's, then the user's."""
    own = problem.study.algorithms if problem.study else {}
    return ALGORITHMS | {name: adapter(name) for name in own}


def algorithm(name: str) -> type[BatchAlgorithm]:
    """The algorithm of a name that a schedule holds."""
    return ALGORITHMS.get(name) or adapter(name)
