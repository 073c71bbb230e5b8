"""A basket's numbers as API messages."""

import math

import numpy as np

from volkernels.arrays import Floats
from volstream.baskets.record import record
from volstream.baskets.state import POINT, mean_size
from volstream.baskets.view import View
from volstream.engine import health
from volstream.queries import cautions
from volstream.settings import Basket
from volstream.v1 import estimates_pb2 as pb

_LEVELS = (0.01, 0.025, 0.05)
_WARM_UP = 100
_LEAST_COVERED = 0.8


def _judge(basket: Basket, view: View, covered: float) -> tuple[health.Status, list[str]]:
    known, warnings = view.flags >= 0, []
    if not known.all():
        unknown = [basket.members[i] for i in np.flatnonzero(~known)]
        warnings.append(f"unknown_members: no tick has come for {len(unknown)}, such as {unknown[0]}")
    if view.provisional:
        warnings.append(cautions.PROVISIONAL)
    if known.any() and (view.flags[known] & health.STALE).all():
        return health.Status.STALE, [*warnings, "stale: every member is stale"]
    if len(view.state.path) < _WARM_UP:
        return health.Status.WARMING_UP, [*warnings, f"warming_up: fewer than {_WARM_UP} periods so far"]
    if covered < _LEAST_COVERED:
        silent = f"uncovered: members with {1 - covered:.0%} of the weight are silent"
        return health.Status.DEGRADED, [*warnings, silent]
    return health.Status.LIVE, warnings


def average_volatility(view: View, horizon: int, lengths: Floats) -> float:
    """That expected in the period `horizon` ahead. `lengths` are the clock's for that period alone."""
    state = view.state
    rates = state.portfolio.market.ticks_per_period()
    sizes = view.members.next_sizes * np.sqrt(np.maximum(lengths, 0) / np.where(rates > 0, rates, 1))
    variance = state.path["average_variance"][-1] if len(state.path) else 0.0
    size = float(mean_size(sizes, np.abs(state.portfolio.weights) * (lengths > 0)))
    return size * math.sqrt(variance * state.live.growth(horizon))


def basket_estimate(basket: Basket, view: View, *, with_members: bool) -> pb.BasketEstimate:
    """What is served for a basket."""
    state, portfolio, volatilities = view.state, view.state.portfolio, view.next_period.volatilities
    last = state.path[-1] if len(state.path) else np.zeros(1, POINT)[0]
    status, warnings = _judge(basket, view, last["covered_weight"])
    parts = portfolio.contributions(volatilities)
    risks = parts.sum() * portfolio.market.multiples(portfolio.weights * volatilities, _LEVELS)
    message = pb.BasketEstimate(
        basket=basket.name,
        status=pb.Status.ValueType(status),
        time_unix_nanos=state.time,
        count=len(state.path),
        average_volatility=last["size"] * math.sqrt(last["average_variance"]),
        next_average_volatility=average_volatility(view, 1, view.next_period.lengths),
        common_factor=last["factor"],
        fresh_weight=last["fresh_weight"],
        covered_weight=last["covered_weight"],
        period_seconds=state.length / 1e9,
        warnings=warnings,
        member_warnings=cautions.member_warnings(basket.members, view, view.next_period),
        portfolio_volatility=parts.sum(),
        breach_record=pb.BreachRecord(**record(state.path)._asdict()),
    )
    yearly, covered = view.members.yearly_volatility, volatilities > 0
    if covered.any() and yearly[covered].all():
        message.yearly_volatility = portfolio.contributions(yearly * covered).sum()
    if len(left_out := np.flatnonzero(volatilities == 0)):
        named = cautions.some_of(basket.members, left_out)
        message.member_warnings.append(f"left_out: unknown, with no forecast, or long silent ({named})")
    for level, (at_risk, shortfall) in zip(_LEVELS, risks.tolist(), strict=True):
        message.portfolio_risks.add(level=level, value_at_risk=at_risk, expected_shortfall=shortfall)
    if with_members:
        columns = portfolio.weights, state.live.parameters.loadings, state.live.parameters.shares, parts
        for name, weight, loading, share, part in zip(basket.members, *columns, strict=True):
            message.members.add(
                asset=name, weight=weight, loading=loading, common_share=share, volatility_contribution=part
            )
    return message


def basket_history(view: View, limit: int) -> list[pb.BasketPoint]:
    """The latest `limit` periods, oldest first."""
    path = view.state.path
    shown = path[["number", "average_variance", "size", "factor", "volatility", "outcome", "limit"]]
    return [
        pb.BasketPoint(
            time_unix_nanos=view.state.start_of(number),
            average_volatility=size * math.sqrt(variance),
            common_factor=factor,
            portfolio_volatility=volatility,
            portfolio_return=None if math.isnan(outcome) else outcome,
            value_at_risk=None if math.isnan(outcome) else at_risk,
        )
        for number, variance, size, factor, volatility, outcome, at_risk in shown[
            max(len(path) - limit, 0) :
        ].tolist()
    ]
