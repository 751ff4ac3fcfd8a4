"""Every algorithm, by the name that a schedule calls it."""

from sparring.algorithms.bo import (
    ConfidenceBoundBO,
    ExpectedImprovementBO,
    ImprovementProbabilityBO,
)
from sparring.algorithms.ga import GeneticAlgorithm
from sparring.algorithms.graph import GraphBO
from sparring.algorithms.llm_designer import LLMDesigner
from sparring.algorithms.llm_solver import LLMSolver
from sparring.algorithms.llm_solver_cot import ReasoningLLMSolver
from sparring.algorithms.mtl import MultiTrajectory
from sparring.algorithms.mtl_residual import ResidualMultiTrajectory
from sparring.algorithms.otl import OnTrajectory
from sparring.algorithms.otl_guided import GuidedOnTrajectory
from sparring.algorithms.otl_lookahead import LookaheadOnTrajectory
from sparring.algorithms.otl_residual import ResidualOnTrajectory
from sparring.algorithms.protocol import Algorithm
from sparring.algorithms.pso import ParticleSwarm
from sparring.algorithms.random import RandomSearch
from sparring.algorithms.trust import TrustRegionBO

ALGORITHMS: dict[str, type[Algorithm]] = {
    "random": RandomSearch,
    "bo-ei": ExpectedImprovementBO,
    "bo-ucb": ConfidenceBoundBO,
    "bo-pi": ImprovementProbabilityBO,
    "bo-trust": TrustRegionBO,
    "bo-graph": GraphBO,
    "ga": GeneticAlgorithm,
    "pso": ParticleSwarm,
    "otl": OnTrajectory,
    "otl-guided": GuidedOnTrajectory,
    "otl-residual": ResidualOnTrajectory,
    "otl-lookahead": LookaheadOnTrajectory,
    "mtl": MultiTrajectory,
    "mtl-residual": ResidualMultiTrajectory,
    "llm-solver": LLMSolver,
    "llm-solver-cot": ReasoningLLMSolver,
    "llm-designer": LLMDesigner,
}
