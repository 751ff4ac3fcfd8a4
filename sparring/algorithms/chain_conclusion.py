"""The answer of a single run on a chain."""

from sparring.algorithms.archive import Archive
from sparring.algorithms.conclusion import conclude
from sparring.algorithms.protocol import Problem
from sparring.algorithms.recommendation import Conclusion, measurements
from sparring.simulators.steady_state import steady_mean


def conclude_chain(problem: Problem, archive: Archive) -> Conclusion:
    measured = measurements(archive)
    fresh = [loss for m in measured for loss in m.losses[m.losses.isfinite()].tolist()]
    if len(fresh) < 2:
        return conclude(problem, archive)
    loss = steady_mean(fresh)
    return Conclusion(measured[0].query.design[0], loss.mean, loss.interval, len(fresh))
