"""A batch of replicas, which answer queries as the simulator would."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.replicas.approximations.calibration import Calibration
from sparring.replicas.dynamics import Dynamics, roll_out
from sparring.replicas.em.network import MixtureNetwork
from sparring.replicas.em.table import centred_features
from sparring.replicas.responses import ResponseSurface
from sparring.replicas.roughness import Fields
from sparring.replicas.strikes import Strikes
from sparring.simulators.steady_state import warm_up
from sparring.study.space.cube import Space

CHUNK = 4096
"""Designs evaluated at a time: this bounds memory, and keeps the work in the cache."""


@dataclass(frozen=True)
class Readout:
    """From the levels of the measured columns to the study's internals, each field `k`."""

    columns: Tensor
    centres: Tensor
    """NaN for an internal that the data never reported."""
    spreads: Tensor

    def __call__(self, levels: Tensor) -> Tensor:
        return levels[..., self.columns].double() * self.spreads + self.centres


@dataclass(frozen=True)
class Model:
    """The fitted mechanisms, with the noise, discrepancy and dynamics around them."""

    network: MixtureNetwork
    loss: ResponseSurface
    internals: Readout
    dynamics: Dynamics | None
    strikes: Sequence[Strikes] = ()
    outcomes: Sequence[ResponseSurface] = ()


@dataclass(frozen=True)
class Replica:
    """One mixture of the ensemble's members a run, each with a roughness of its own.

    Losses and internals are float64, in the user's scale.
    """

    space: Space
    model: Model
    weights: Tensor
    """`runs × K`, over the skeletons."""
    formulas: Sequence[Calibration]
    fields: Mapping[str, Fields]
    """For each of the model's responses, by name."""

    @torch.no_grad()
    def advance(
        self, state: Tensor | None, design: Tensor, rounds: int, rng: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Run `design[runs, d]` from `state[runs, s]`, or afresh.

        Returns the state, noisy losses `runs × rounds`, and the internals' means `runs × k`.
        The noise depends on `rng` alone, so equal seeds give common random numbers.
        """
        model, noise, runs = self.model, self.model.loss.noise, len(design)
        features = centred_features(self.space, design.to(self.weights))
        if model.dynamics is None:
            draws = noise.draw(runs, 1, rng)
            levels = model.network(features, self.weights)[:, None]
            mean_levels = levels.clone()
            levels[..., :-1] += draws[..., :-1]
            state = features[:, :0]
        else:
            draws = noise.draw(runs, rounds, rng)
            state = model.dynamics.start.expand(runs, -1) if state is None else state
            levels = roll_out(model.network, self.weights, features, state, draws[..., :-1])
            state = levels[:, -1, :-1]
            mean_levels = levels[:, warm_up(rounds) :].mean(1, keepdim=True)
        level = self._level(model.loss, levels, design[:, None])
        mean = model.loss.scale.values(level)
        losses = mean + model.loss.scale.slope(mean) * noise.gain(level) * draws[..., -1]
        for strikes in model.strikes:
            losses += strikes.draw(features, rng)[:, None]
        internals = model.internals(levels.mean(1))
        for outcome in model.outcomes:
            place, level = self._place(outcome), self._level(outcome, mean_levels, design[:, None])
            internals[:, place] = mean = outcome.scale.values(level[:, 0])
            if model.dynamics is None:  # A chain's noise is in its state already.
                unit = (draws[:, 0] / noise.sd).nan_to_num()[:, outcome.column]
                sd = outcome.noise.sd * outcome.noise.gain(level[:, 0])
                internals[:, place] += outcome.scale.slope(mean) * sd * unit
        return state, losses.expand(runs, rounds).contiguous(), internals

    def truth(self, designs: Tensor) -> Tensor:
        """The expected losses `runs × m` at `designs[runs, m, d]`; a chain's, in the long run."""
        return self.outcomes(designs)[0]

    @torch.no_grad()
    def outcomes(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """The same, and the expected internals `runs × m × k`."""
        chunks = designs.to(self.weights).split(max(CHUNK // len(designs), 1), 1)
        losses, internals = zip(*map(self._expected, chunks), strict=True)
        return torch.cat(losses, 1), torch.cat(internals, 1)

    def _expected(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        model, features = self.model, centred_features(self.space, designs)
        flat, weights = features.flatten(0, 1), self.weights.repeat_interleave(designs.shape[1], 0)
        if model.dynamics is None:
            levels = model.network(flat, weights).unflatten(0, designs.shape[:2])
            spread = torch.zeros_like(levels[..., :1])
        else:
            samples = model.dynamics.steady_levels(model.network, weights, flat)
            samples = samples.unflatten(0, designs.shape[:2])
            levels = samples.mean(2)
            spread = samples[..., -1] - levels[..., -1:]
        internals = model.internals(levels)
        for each in model.outcomes:
            internals[..., self._place(each)] = each.scale.values(
                self._level(each, levels, designs)
            )
        losses = self._level(model.loss, levels, designs)[..., None] + spread
        return model.loss.scale.values(losses).mean(-1), internals

    def _level(self, response: ResponseSurface, levels: Tensor, designs: Tensor) -> Tensor:
        """`runs × m`, from the skeletons' `runs × m × measured` at `runs × m × d`."""
        designs = designs.to(levels)
        features = self.space.features(designs)
        level = response.blended(levels[..., response.column], features, self.formulas)
        return level + self.fields[response.name](centred_features(self.space, designs))

    def _place(self, outcome: ResponseSurface) -> int:
        return [*self.space.study.internals].index(outcome.name)
