"""From skeletons and data to an ensemble (Zhang et al., 2025, Appendix A.1.2)."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from sparring.models.observations import Observations, joined
from sparring.replicas.approximations.assessment import cross_validate
from sparring.replicas.approximations.formula import Formula
from sparring.replicas.data import Transitions
from sparring.replicas.dynamics import NOISY_ROUNDS, Dynamics
from sparring.replicas.em import chains, validation
from sparring.replicas.em.network import merge
from sparring.replicas.em.scales import Scale
from sparring.replicas.em.table import DataTable, centred_features, tabulate, usable_rows, wire
from sparring.replicas.ensemble import Ensemble
from sparring.replicas.replica import Model, Readout
from sparring.replicas.responses import LOSS, ResponseSurface
from sparring.replicas.strikes import Strikes, pool
from sparring.seeds import derive
from sparring.study.goals import Goals, decisive_internals
from sparring.study.skeleton import Skeleton
from sparring.study.space.cube import Space
from sparring.study.spec import Study


def fit_ensemble(
    study: Study,
    space: Space,
    skeletons: Sequence[Skeleton],
    data: Observations | Transitions,
    seed: int,
    progress: Callable[[float], None] = lambda done: None,
    formulas: Sequence[Formula] = (),
) -> Ensemble:
    """Fit every skeleton, and keep the best. `progress` is told the share that is done.

    Formulas predict whole evaluations, so they join no ensemble that is fitted to rounds.
    """
    rng = space.generator(derive(seed, "ensemble"))
    skeletons = [skeleton.completed() for skeleton in skeletons]
    decisive = decisive_internals(study)
    if isinstance(data, Transitions):
        table = chains.tabulate_rounds(study, space, data, rng)
        wirings = chains.round_wirings(
            skeletons, space, table, Skeleton.declared(study).completed()
        )
        start = chains.starting_state(data, table)
        observed, strikes, fitted = table.losses, list[Strikes](), []
    else:
        pooled, strikes = pool(space, data)
        has_goal = Goals.of(study).values(data.outcomes).isfinite().any(1)
        rows = usable_rows(pooled.y, rng, has_goal)
        reported = dict(zip(study.internals, pooled.internals[rows].T, strict=True))
        table = tabulate(space, data.x[rows], pooled.y[rows], reported, rng, decisive=decisive)
        observed = data.y[rows].double()
        wirings = {wire(skeleton, space, table): skeleton for skeleton in skeletons}
        used = Observations(table.x, joined(table.losses, pooled.internals[rows]))
        start, fitted = None, [cross_validate(formula, space, used) for formula in formulas]

    candidates = []
    for wiring in wirings:
        fits = validation.cross_validate(wiring, table, rng, chain=start is not None)
        candidates.append(list(fits))
        progress(len(candidates) / (len(wirings) + 1))
    chosen = validation.select(candidates, table, table.losses.isfinite())
    residuals = chosen.mixed([member.residuals for member in chosen.members])
    fit = partial(
        ResponseSurface.fit, space=space, table=table, formulas=fitted, chain=start is not None
    )
    gp_levels, by_gp = validation.gp_held_out(table, table.measured[:, LOSS])
    held_out = validation.ensemble_held_out(candidates, table)
    of_loss = validation.SkeletonFit(LOSS, residuals, held_out, chosen.errors, by_gp)
    loss, errors = fit(study.objective.name, skeletons=of_loss)
    outcomes = [
        fit(name, skeletons=_fit_of(name, table, residuals))[0]
        for name in decisive
        if name in table.columns
    ]

    members = [member.mechanisms for member in chosen.members]
    network = merge(members, table.given.shape[1], shocks=0 if start is None else len(start))
    dynamics = None
    if start is not None:
        shocks = loss.noise.draw(1, NOISY_ROUNDS, rng)[0, :, :-1]
        features = centred_features(space, table.x)
        dynamics = Dynamics.measure(network, chosen.weights, features, start, shocks)
    model = Model(network, loss, _readout(study, table), dynamics, strikes, outcomes)
    noise = _typical_noise(model, table, chosen.weights, rng)

    assert loss.held_out is not None
    pairs = table.scale.values(loss.held_out), observed[table.losses.isfinite()]
    gp_r2 = _gp_r2(table, gp_levels, observed)
    progress(1.0)
    return Ensemble(
        space,
        model,
        [list(wirings.values())[index] for index in chosen.indices],
        validation.inverse_error_weights(errors),
        errors,
        r2=validation.r_squared(*pairs),
        gp_r2=gp_r2,
        held_out=pairs,
        noise=math.sqrt(noise**2 + sum(each.variance for each in strikes)),
        formulas=[calibration for calibration, _ in fitted],
    )


def _fit_of(name: str, table: DataTable, residuals: Tensor) -> validation.SkeletonFit:
    column = [*table.columns].index(name)
    levels, missed = table.measured[:, column], residuals[0, :, column]
    by_gp = validation.gp_held_out(table, levels)[1]
    return validation.SkeletonFit(
        column, residuals, levels - missed, missed.square().nanmean()[None], by_gp
    )


def _gp_r2(table: DataTable, predicted_levels: Tensor, observed: Tensor) -> float:
    """A plain GP takes no logarithm, so where the replicas do it is fitted again without."""
    plain = Scale.of(table.losses)
    if plain != table.scale:
        predicted_levels, _ = validation.gp_held_out(table, plain.levels(table.losses))
    return validation.r_squared(plain.values(predicted_levels), observed)


def _readout(study: Study, table: DataTable) -> Readout:
    places = {name: index for index, name in enumerate(table.columns)}
    scales = [table.columns.get(name, Scale(math.nan, 0.0)) for name in study.internals]
    return Readout(
        table.losses.new_tensor([places.get(name, 0) for name in study.internals]).long(),
        table.losses.new_tensor([scale.centre for scale in scales]),
        table.losses.new_tensor([scale.spread for scale in scales]),
    )


def _typical_noise(model: Model, table: DataTable, weights: Tensor, rng: torch.Generator) -> float:
    """The median over the rows of the loss's standard deviation, with what the state's adds."""
    draws = model.loss.noise.draw(len(table), 32, rng)
    given = table.given[:, None].expand(-1, 32, -1)
    inputs = given if model.dynamics is None else torch.cat([given, draws[..., :-1]], -1)
    levels = model.network(inputs.flatten(0, 1), weights[None])[:, -1].view(len(table), -1)
    own = model.loss.noise.sd[-1] * model.loss.noise.gain(levels.mean(1))
    slope = table.scale.slope(table.scale.values(levels.mean(1)))
    return float((slope * own.hypot(levels.std(1))).median())
