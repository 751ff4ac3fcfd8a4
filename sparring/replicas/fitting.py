"""From skeletons and data to an ensemble (Zhang et al., 2025, Appendix A.1.2)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sparring.models.observations import Observations, joined
from sparring.replicas.approximations.assessment import cross_validate
from sparring.replicas.approximations.formula import Formula
from sparring.replicas.approximations.members import Member, blend
from sparring.replicas.data import Transitions
from sparring.replicas.dynamics import NOISY_ROUNDS, Dynamics
from sparring.replicas.em import chains, validation
from sparring.replicas.em.network import merge
from sparring.replicas.em.scales import Scale
from sparring.replicas.em.table import DataTable, centred_features, tabulate, usable_rows, wire
from sparring.replicas.ensemble import Ensemble
from sparring.replicas.noise import separate
from sparring.replicas.outcomes import OutcomeModel
from sparring.replicas.replica import Model, Readout
from sparring.replicas.roughness import Roughness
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
        partial = Goals.of(study).values(data.outcomes).isfinite().any(1)
        rows = usable_rows(pooled.y, rng, partial)
        reported = dict(zip(study.internals, pooled.internals[rows].T, strict=True))
        table = tabulate(space, data.x[rows], pooled.y[rows], reported, rng, decisive=decisive)
        observed = data.y[rows].double()
        wirings = {wire(skeleton, space, table): skeleton for skeleton in skeletons}
        used = Observations(table.x, joined(table.losses, pooled.internals[rows]))
        start, fitted = None, [_fit_formula(formula, space, table, used) for formula in formulas]

    candidates = []
    for wiring in wirings:
        fits = validation.cross_validate(wiring, table, rng, chain=start is not None)
        candidates.append(list(fits))
        progress(len(candidates) / (len(wirings) + 1))
    chosen = validation.select(candidates, table, table.losses.isfinite())
    gp_levels, gp_noise = validation.gp_held_out(table, table.measured[:, -1])
    levels = table.measured[:, -1]
    residuals = chosen.mixed([member.residuals for member in chosen.members])
    held_out = validation.ensemble_held_out(candidates, table)
    weights, errors = chosen.weights, chosen.errors
    if fitted:
        rivals = [_loss_levels(*each, space.features(table.x)) for each in fitted]
        misses = [each[0].where(each[0].isfinite(), held_out) - levels for each in rivals]
        errors = torch.cat([errors, torch.stack(misses).square().nanmean(1)])
        weights = validation.inverse_error_weights(errors)
        shares = weights[len(chosen.weights) :]
        residuals[..., -1] = levels - blend(levels - residuals[..., -1], rivals, shares)
        held_out = blend(held_out, [each[0] for each in rivals], shares)
    model = _assemble(study, space, table, chosen, residuals, gp_noise, start, rng)
    noise = _typical_noise(model, table, chosen.weights, rng)

    outcomes = [
        OutcomeModel.fit(name, space, table, residuals, fitted, chain=start is not None)
        for name in decisive
        if name in table.columns
    ]

    predictions = table.scale.values(held_out)
    gp_r2 = _gp_r2(table, gp_levels, observed)
    progress(1.0)
    return Ensemble(
        space,
        replace(model, strikes=strikes, outcomes=outcomes),
        [list(wirings.values())[index] for index in chosen.indices],
        weights,
        errors,
        r2=validation.r_squared(predictions, observed),
        gp_r2=gp_r2,
        held_out=(predictions[~observed.isnan()], observed[~observed.isnan()]),
        noise=math.sqrt(noise**2 + sum(each.variance for each in strikes)),
        formulas=[member for member, _ in fitted],
    )


def _fit_formula(
    formula: Formula, space: Space, table: DataTable, data: Observations
) -> tuple[Member, Tensor]:
    """The member, and its held-out `outputs × n`."""
    fit, held_out = cross_validate(formula, space, data)
    return Member.of(fit, table.scale, table.measured[table.losses.isfinite(), -1]), held_out


def _loss_levels(member: Member, held_out: Tensor, features: Tensor) -> Tensor:
    """`2 × n`: held out, and in sample."""
    seen = member.levels(features[None])[0]
    return torch.stack([member.levels_of(held_out[0]).to(seen), seen])


def _assemble(
    study: Study,
    space: Space,
    table: DataTable,
    chosen: validation.Selection,
    residuals: Tensor,
    gp_noise: float,
    start: Tensor | None,
    rng: torch.Generator,
) -> Model:
    members = [member.mechanisms for member in chosen.members]
    network = merge(members, table.given.shape[1], shocks=0 if start is None else len(start))
    noise, misfit = separate(table, residuals, gp_noise, chain=start is not None)
    features = centred_features(space, table.x)
    dynamics = None
    if start is not None:
        shocks = noise.draw(1, NOISY_ROUNDS, rng)[0, :, :-1]
        dynamics = Dynamics.measure(network, chosen.weights, features, start, shocks)
    missed = residuals[1, :, -1]
    scatter = noise.sd[-1] * noise.gain(table.measured[:, -1] - missed)
    # A round's misfit is mostly its state's, so it says little of the gaps between designs.
    rough = Roughness.matching if dynamics is None else Roughness
    rows = missed.isfinite()
    roughness = rough(misfit, features[rows], missed[rows], scatter[rows])
    return Model(network, table.scale, noise, roughness, _readout(study, table), dynamics)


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
    draws = model.noise.draw(len(table), 32, rng)
    given = table.given[:, None].expand(-1, 32, -1)
    inputs = given if model.dynamics is None else torch.cat([given, draws[..., :-1]], -1)
    levels = model.network(inputs.flatten(0, 1), weights[None])[:, -1].view(len(table), -1)
    own = model.noise.sd[-1] * model.noise.gain(levels.mean(1))
    slope = model.scale.slope(model.scale.values(levels.mean(1)))
    return float((slope * own.hypot(levels.std(1))).median())
