"""Small systems whose truth is known, and short ways to fit replicas to them."""

import torch

from sparring.models.observations import Observations, joined
from sparring.replicas.data import Transitions
from sparring.replicas.fitting import fit_ensemble
from sparring.replicas.skeletons.discovery import draw_skeletons
from sparring.study.reader import parse_study
from sparring.study.skeleton import Skeleton
from sparring.study.space.cube import Space


def box(d, **keys):
    """A study of inputs x0, x1, … on the unit cube, and its float32 space."""
    inputs = {f"x{i}": {"low": 0.0, "high": 1.0} for i in range(d)}
    objective = {"name": "cost", "goal": "minimize"}
    plain = {"name": "test", "description": "A shop.", "budget": 100}
    plain |= {} if "objectives" in keys else {"objective": objective}
    study = parse_study(plain | {"inputs": inputs} | keys)
    return study, Space(study, dtype=torch.float32)


def rng(seed=0):
    return torch.Generator().manual_seed(seed)


def uniform(*shape, seed=0):
    return torch.rand(shape, generator=rng(seed), dtype=torch.float64)


def normal(*shape, seed=1):
    return torch.randn(shape, generator=rng(seed), dtype=torch.float64)


def bowl(x):
    return 10 * (x - 0.3).square().sum(-1)


def observations(x, y, internals=None):
    return Observations(x, joined(y, x[:, :0] if internals is None else internals))


def fit(study, space, x, y, internals=None, seed=0):
    """With the default skeletons."""
    data = observations(x, y, internals)
    skeletons = draw_skeletons(study, space, data, None, seed).skeletons
    return fit_ensemble(study, space, skeletons, data, seed)


def fit_declared(study, space, x, y, internals=None):
    return fit_ensemble(study, space, [Skeleton.declared(study)], observations(x, y, internals), 0)


def replicas(ensemble, runs):
    return ensemble.mix(ensemble.weights.expand(runs, -1), range(runs))


def mean_truth(ensemble, x, runs=16):
    return replicas(ensemble, runs).truth(x.expand(runs, -1, -1)).mean(0)


def trajectory(memory, rounds=30, noise=0.02, seed=0):
    """s' = a·s + (1−a)·θ + noise and F = (s'−1)² + θ², with a new θ every three rounds."""
    theta = torch.quasirandom.SobolEngine(1, scramble=True, seed=seed).draw(rounds // 3).double()
    theta = theta.repeat_interleave(3, 0)
    states = [torch.tensor([0.5], dtype=torch.float64)]
    for design, shock in zip(theta, noise * normal(rounds, seed=seed), strict=True):
        states.append(memory * states[-1] + (1 - memory) * design + shock)
    before, after = torch.stack(states[:-1]), torch.stack(states[1:])
    before[0] = torch.nan
    return Transitions(theta, before, after, ((after - 1) ** 2 + theta**2)[:, 0], ("s",))
