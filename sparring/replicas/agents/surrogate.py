"""The surrogate of one kind of agent: from views to drawn actions.

An action's parts are drawn in turn, each given the view and the parts before it, as a language
model writes them. What is not learnt, such as free text, is that of the nearest real decision.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import BaseModel
from scipy.spatial.distance import cdist

from sparring.agents.policies import Decision
from sparring.agents.society import Values, View
from sparring.llm.schemas import Schema
from sparring.replicas.agents.actions import Form
from sparring.replicas.agents.features import Cast, Encoder, Floats
from sparring.replicas.agents.matching import Donors
from sparring.replicas.agents.regression import FAMILIES, Basis, Families, Indices, stack
from sparring.seeds import derive

FOLDS = 4
LEAST_DECISIONS = 8
"""With fewer, a part is drawn from its real values whatever the view."""
MOST_EXAMPLES = 500
"""The real decisions among which the nearest is looked for."""
NEAREST = 3


@dataclass(frozen=True)
class PartModel:
    """The distribution of one part of an action."""

    families: Families | None
    weights: Floats
    centre: float
    spread: float
    donors: Donors

    def expected(self, x: Floats, members: Indices | None = None) -> Floats:
        if self.families is None:
            return np.full(len(x), self.centre)
        return self.centre + self.spread * self.families.blend(x, self.weights, members)


@dataclass(frozen=True, eq=False)
class Surrogate:
    encoder: Encoder
    form: Form
    models: list[PartModel]
    examples: Floats
    """Real decisions, as `Form.context` has them."""
    relevance: Floats
    """The weight of each of their columns in a distance."""
    actions: list[Values]

    def act(
        self,
        views: Sequence[tuple[str, View]],
        shapes: Sequence[type[BaseModel]],
        members: Indices,
        uniform: Floats,
    ) -> list[BaseModel]:
        """A valid action for each named agent's view, from `views × draws` uniform numbers."""
        x = self.encoder.scaled(shown := self.encoder.shown(views))
        table = np.full((len(x), len(self.models)), np.nan)
        for at, (part, model) in enumerate(zip(self.form.parts, self.models, strict=True)):
            if (asked := self.form.is_asked(at, table)).any():
                own = uniform[asked, 4 * at : 4 * at + 4]
                expected = model.expected(self.form.context(x, table, at)[asked], members[asked])
                drawn = model.donors.draw(expected, own[:, :3])
                drawn = np.floor(drawn + own[:, 3]) if part.whole else drawn
                table[asked, at] = drawn.clip(part.low, part.high)
        context = self.form.context(x, table, len(self.models))
        like = self.actions[:1] * len(x) if self.form.is_complete else self._like(context, uniform)
        actions = []
        for at, (row, numbers) in enumerate(zip(table.tolist(), shown.tolist(), strict=True)):
            action = self.form.written(row, numbers, like[at])
            try:
                actions.append(shapes[at].model_validate(action, strict=False, by_name=True))
            except Exception:  # A user's validator may raise anything. A real action has passed it.
                actions.append(
                    shapes[at].model_construct(**self._like(context[[at]], uniform[[at]])[0])
                )
        return actions

    def table(self, decisions: Sequence[Decision]) -> Floats:
        """`decisions × parts`."""
        shown = self.encoder.shown([(each.agent, each.view) for each in decisions])
        return self.form.table([each.action for each in decisions], shown)

    @property
    def draws(self) -> int:
        """How many uniform numbers an action takes."""
        return 4 * len(self.models) + 1

    def _like(self, context: Floats, uniform: Floats) -> list[Values]:
        """For each row, one of the nearest real actions, or of all that are as near as those."""
        distances = cdist(context * self.relevance, self.examples * self.relevance, "sqeuclidean")
        last = min(NEAREST, len(self.actions)) - 1
        near = (distances <= np.partition(distances, last, axis=1)[:, [last]]).cumsum(axis=1)
        picks = (near > uniform[:, -1:] * near[:, -1:]).argmax(axis=1)
        return [self.actions[pick] for pick in picks.tolist()]


@dataclass(frozen=True)
class Learnt:
    """The surrogate of a kind, and the means to judge it."""

    whole: Surrogate
    without: list[Surrogate]
    """For each fold, one that has not seen it."""
    decisions: Sequence[Decision]
    real: Floats
    """`decisions × parts`."""
    held_out: Floats
    """The same, as expected without each decision's fold."""

    @classmethod
    def of(
        cls, cast: Cast, schema: Schema, decisions: Sequence[Decision], folds: Indices, seed: int
    ) -> Self:
        """`folds` numbers each decision's fold, from 0 to `FOLDS`."""
        actions = [decision.action for decision in decisions]
        views = [(decision.agent, decision.view) for decision in decisions]
        encoder = Encoder.fit(cast, views, targets := _targets(cast, decisions), seed)
        x = encoder.scaled(shown := encoder.shown(views))
        form = Form.of(actions, schema, shown, encoder.names)
        real = form.table(actions, shown)
        # The last sample is every decision. So is that of a fold which holds them all.
        samples = [folds != fold for fold in range(FOLDS + 1)]
        samples = [sample if sample.any() else ~sample for sample in samples]
        fits = [
            _fit_part(form.context(x, real, at), real[:, at], samples, derive(seed, "part", at))
            for at in range(len(form.parts))
        ]
        context = form.context(x, real, len(form.parts))
        relevance, surrogates = _relevance(context, targets), []
        for fold, sample in enumerate(samples):
            rows = np.random.default_rng(seed).permutation(np.flatnonzero(sample))[:MOST_EXAMPLES]
            models, examples = [models[fold] for models, _ in fits], [actions[at] for at in rows]
            surrogates.append(Surrogate(encoder, form, models, context[rows], relevance, examples))
        held_out = np.array([expected for _, expected in fits]).T.reshape(real.shape)
        return cls(surrogates[-1], surrogates[:-1], decisions, real, held_out)

    @property
    def r2(self) -> list[float]:
        """Each part's, held out."""
        variance = np.nanvar(self.real, axis=0)
        errors = np.nanmean((self.held_out - self.real) ** 2, axis=0)
        return np.where(variance, 1 - errors / (variance + 1e-300), 0).tolist()


def _fit_part(
    x: Floats, y: Floats, samples: Sequence[np.ndarray], seed: int
) -> tuple[list[PartModel], Floats]:
    """A model on each sample of the rows, and each row as expected by one that has not seen it."""
    known = ~np.isnan(y)
    samples = [sample & known if (sample & known).any() else known for sample in samples]
    centre, spread = float(y[known].mean()), float(y[known].std()) or 1.0
    held_out, weights = np.zeros((len(y), len(FAMILIES))), np.zeros(len(FAMILIES))
    if min(sample.sum() for sample in samples) < LEAST_DECISIONS or not x.shape[1]:
        donors = [Donors.of(np.full(sample.sum(), centre), y[sample]) for sample in samples]
        models = [PartModel(None, weights, centre, spread, each) for each in donors]
        return models, np.full(len(y), centre)
    if len(levels := np.unique(y[known])) == 2:
        centre, spread = levels[0], levels[1] - levels[0]
    z = (y - centre) / spread
    with warnings.catch_warnings(action="ignore"):  # Held-out error shows a fit that went badly.
        basis = Basis.fit(x[known], z[known], seed)
        fits = [Families.fit(basis, x[sample], z[sample], seed) for sample in samples]
    for families, sample in zip(fits, samples, strict=True):
        if (unseen := known & ~sample).any():
            held_out[unseen] = families.each(x[unseen])
    weights = stack(held_out[known], z[known])
    models = [
        PartModel(
            families,
            weights,
            centre,
            spread,
            Donors.of(centre + spread * families.left_out @ weights, y[sample]),
        )
        for families, sample in zip(fits, samples, strict=True)
    ]
    return models, centre + spread * held_out @ weights


def _targets(cast: Cast, decisions: Sequence[Decision]) -> Floats:
    """The actions as standardised numbers, text included, by which to judge a view's columns."""
    views = [
        (each.agent, View(attributes={}, design={}, seen=each.action, remembered={}))
        for each in decisions
    ]
    nameless = Cast(cast.kinds, dict.fromkeys(cast.roles, ""))
    encoder = Encoder.fit(nameless, views, np.empty((len(views), 0)), seed=0)
    table = encoder.scaled(encoder.shown(views))
    return (table - table.mean(axis=0)) / table.std(axis=0)


def _relevance(context: Floats, targets: Floats) -> Floats:
    """Each column's strongest correlation with any of the targets, on its own scale."""
    spread = context.std(axis=0) + 1e-9
    correlations = (context - context.mean(axis=0)).T @ targets / len(targets) / spread[:, None]
    return (0.1 + abs(correlations).max(axis=1, initial=0)) / spread
