"""Surrogates of agents whose true behaviour is known."""

import math
from random import Random
from typing import Literal

import numpy as np
import pytest
from pydantic import BaseModel, Field, create_model, model_validator
from sklearn.linear_model import BayesianRidge, Ridge

from sparring.agents import Agent, Society, View
from sparring.agents.policies import Decision
from sparring.llm.schemas import schema_of
from sparring.replicas.agents.regression import MEMBERS, Regression
from sparring.replicas.agents.society import cast_of
from sparring.replicas.agents.surrogate import FOLDS, Learnt

Amount = create_model("Amount", amount=(float, Field(ge=0, le=100)))
NAMES = ["ant", "bee", "cod"]


def view(x, **seen):
    return View(attributes={}, design={"x": x}, seen=seen, remembered={})


def learnt(shape, behave, look=lambda name, rng: view(rng.random()), count=300):
    rng, names = Random(0), NAMES * (count // 3)
    society = Society(order=[[Agent(name, role="Act.", action=shape) for name in NAMES]])
    views = [look(name, rng) for name in names]
    decisions = [
        Decision(name, "model", seen, shape(**behave(seen, rng)).model_dump(mode="json"))
        for name, seen in zip(names, views, strict=True)
    ]
    folds = np.arange(len(names)) % FOLDS
    return Learnt.of(cast_of(society), schema_of(shape), decisions, folds, seed=0).whole


def draws(surrogate, shape, seen, field="amount", name="ant", count=1200):
    uniform = np.random.default_rng(1).random((count, surrogate.draws))
    members = np.arange(count) % MEMBERS
    actions = surrogate.act([(name, seen)] * count, [shape] * count, members, uniform)
    return np.array([getattr(action, field) for action in actions]) if field else actions


def test_a_line_is_followed_beyond_the_data_with_its_noise_and_more_doubt():
    surrogate = learnt(Amount, lambda v, rng: {"amount": 20 + 30 * v.design["x"] + rng.gauss(0, 2)})
    inside, beyond = (draws(surrogate, Amount, view(x)) for x in (0.5, 1.5))
    assert (inside.mean(), beyond.mean()) == pytest.approx((35, 65), rel=0.05)
    assert inside.std() == pytest.approx(2, rel=0.35)  # Three standard errors of 31 donors.

    def doubt(x):
        rows = surrogate.encoder.scaled(surrogate.encoder.shown([("ant", view(x))] * MEMBERS))
        return surrogate.models[0].expected(rows, np.arange(MEMBERS)).std()

    assert doubt(1.5) > 2 * doubt(0.5)


def test_favourite_numbers_and_a_tipping_point_are_kept():
    def behave(v, rng):
        return {"amount": 100 if v.design["x"] > 0.6 else rng.choice([0, 25, 25, 50])}

    surrogate = learnt(Amount, behave)
    below, above = (draws(surrogate, Amount, view(x)) for x in (0.3, 0.8))
    assert np.isin(below, [0, 25, 50]).mean() > 0.95
    assert (below == 25).mean() == pytest.approx(0.5, abs=0.25)
    assert (above == 100).mean() > 0.95


def test_a_cap_that_is_named_exactly_is_named_at_a_new_cap_too():
    def behave(v, rng):
        return {"amount": min(rng.uniform(0.3, 0.7), v.design["x"])}

    amounts = draws(learnt(Amount, behave), Amount, view(0.4321))
    assert np.isclose(amounts, 0.4321).mean() == pytest.approx((0.7 - 0.4321) / 0.4, abs=0.25)


def test_an_optional_number_is_learnt_where_it_is_given():
    shape = create_model("Patch", amount=(int | None, Field(ge=0, le=500)))

    def behave(v, rng):
        size = round(100 + 300 * v.design["x"] + rng.gauss(0, 3))
        return {"amount": size if rng.random() < 0.7 else None}

    amounts = draws(learnt(shape, behave), shape, view(1.3))
    given = [amount for amount in amounts if amount is not None]
    assert np.mean(given) == pytest.approx(490, abs=15)
    assert len(given) / len(amounts) == pytest.approx(0.7, abs=0.25)


def test_choices_follow_a_logit_and_later_fields_follow_earlier_ones():
    shape = create_model("Trip", mode=Literal["car", "bus", "home"], stops=(int, Field(ge=0, le=9)))

    def chances(x):
        weights = [math.exp(4 * (0.5 - x)), math.exp(4 * (x - 0.5)), 1]
        return [weight / sum(weights) for weight in weights]

    def behave(v, rng):
        [mode] = rng.choices(["car", "bus", "home"], chances(v.design["x"]))
        return {"mode": mode, "stops": rng.randint(1, 9) if mode == "bus" else 0}

    actions = draws(learnt(shape, behave, count=900), shape, view(0.8), field=None)
    shares = [np.mean([each.mode == mode for each in actions]) for mode in ("car", "bus", "home")]
    assert shares == pytest.approx(chances(0.8), abs=0.15)
    assert np.mean([(each.stops > 0) == (each.mode == "bus") for each in actions]) > 0.95


def test_agents_share_what_they_learn_through_nested_views_lists_text_and_gaps():
    def look(name, rng, mood=None, own=None):
        mood = mood or rng.choice(["calm", "angry"])
        parts = {each: {"past": [rng.random(), rng.random()]} for each in NAMES}
        parts[name]["past"][-1] = rng.random() if own is None else own
        gossip = {"gossip": rng.random()} if rng.random() < 0.5 else {}
        return view(0.5, town=parts, news=f"On day {rng.randrange(99)} all are {mood}.", **gossip)

    def behave(v, rng):
        own = v.seen["town"][next(names)]["past"][-1]
        return {"amount": 10 + 40 * own + 30 * ("angry" in v.seen["news"]) + rng.gauss(0, 1)}

    names = iter(NAMES * 100)
    surrogate = learnt(Amount, behave, look)
    for name, mood, own, expected in [("ant", "calm", 0.9, 46), ("cod", "angry", 0.1, 44)]:
        seen = look(name, Random(5), mood, own)
        assert draws(surrogate, Amount, seen, name=name).mean() == pytest.approx(expected, abs=3)
    assert len(draws(surrogate, Amount, view(0.5, town=None, stranger=[[]]), count=3)) == 3


def test_free_text_is_a_real_reply_to_a_like_view():
    shape = create_model("Advert", text=str)
    surrogate = learnt(shape, lambda v, rng: {"text": f"Only {100 * v.design['x']:.1f} today"})
    prices = [float(text.split()[1]) for text in draws(surrogate, shape, view(0.42), "text")]
    assert prices == pytest.approx([42] * len(prices), abs=2)


def test_every_action_passes_the_agents_own_validators():
    class Split(BaseModel):
        shares: list[int] = Field(min_length=3, max_length=3)
        tip: float | None = Field(gt=0, multiple_of=0.5)

        @model_validator(mode="after")
        def whole(self):
            assert sum(self.shares) == 10
            return self

    def behave(v, rng):
        first, second = round(5 * v.design["x"]), rng.randint(0, 5)
        return {"shares": [first, second, 10 - first - second], "tip": rng.choice([None, 0.5, 2])}

    for action in draws(learnt(Split, behave, count=90), Split, view(1.4), field=None, count=200):
        Split.model_validate(action.model_dump())


def test_leaving_a_row_out_agrees_with_fitting_again():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 3))
    y = x @ [1, -2, 0] + rng.normal(size=30)
    whole = BayesianRidge(max_iter=20).fit(x, y)
    again = [
        Ridge(whole.lambda_ / whole.alpha_)
        .fit(np.delete(x, at, 0), np.delete(y, at))
        .predict(x)[at]
        for at in range(30)
    ]
    assert Regression.fit(x, y, is_logistic=False).left_out == pytest.approx(again, abs=1e-4)
