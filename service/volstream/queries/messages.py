"""The engine's numbers as API messages."""

import math

import msgspec
import numpy as np

from volkernels.arrays import Records
from volstream.baskets.updating import View
from volstream.engine import health
from volstream.engine.assets import Asset, Version
from volstream.engine.history import BAND_UNIT
from volstream.settings import Basket
from volstream.v1 import estimates_pb2 as pb
from volstream.v1.service_pb2 import BasketDefinition

_PORTFOLIO_LEVELS = (0.01, 0.025, 0.05)
_BASKET_WARM_UP = 100
_LEAST_COVERED = 0.8


def estimate(asset: Asset, partition: int, is_split: bool) -> pb.Estimate:
    """What is served for an asset now."""
    volatility, low, high, ahead, log_score, pit, jump, count, time, sequence, flags, yearly_factor, *_ = (
        asset.group.latest.item(asset.slot)
    )
    if is_split:
        flags |= health.SPLIT
    periods, scored = asset.rule.periods_per_year, not math.isnan(pit)
    return pb.Estimate(
        asset=asset.name,
        status=pb.Status.ValueType(health.status(flags)),
        count=count,
        time_unix_nanos=time,
        volatility=volatility,
        volatility_low=low,
        volatility_high=high,
        next_volatility=ahead,
        annualised_volatility=volatility * math.sqrt(periods) if periods else None,
        yearly_volatility=volatility * yearly_factor if yearly_factor else None,
        log_score=log_score if scored else None,
        pit=pit if scored else None,
        parameter_version=asset.profile.version,
        sequence=sequence,
        warnings=health.warnings(flags) if flags else None,
        partition=partition,
        jump_probability=jump if scored and asset.group.model.has_jumps else None,
    )


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value


def history(points: Records, last_count: int) -> list[pb.HistoryPoint]:
    """Of consecutive points, the last of which has this count."""
    jumps = "jump_probability" in (points.dtype.names or ())
    rows = enumerate(points.tolist(), start=last_count - len(points) + 1)
    return [
        pb.HistoryPoint(
            count=count,
            time_unix_nanos=time,
            log_return=_known(value),
            volatility=volatility,
            volatility_low=volatility * math.exp(low * BAND_UNIT),
            volatility_high=min(volatility * math.exp(high * BAND_UNIT), 3e38),
            next_volatility=ahead,
            log_score=_known(log_score),
            pit=_known(pit),
            jump_probability=extras[0] if jumps and not math.isnan(pit) else None,
        )
        for count, (time, value, _, volatility, ahead, log_score, pit, low, high, *extras) in rows
    ]


def suspects(asset: Asset) -> list[pb.SuspectTick]:
    """The asset's latest suspect ticks, oldest first."""
    return [
        pb.SuspectTick(count=s.count, time_unix_nanos=s.time, log_return=s.value, verdict=s.verdict)
        for s in asset.suspects
    ]


def parameter_version(encoded: bytes) -> pb.ParameterVersion:
    """From one of an asset's encoded `versions`."""
    version = msgspec.msgpack.decode(encoded, type=Version)
    message = pb.ParameterVersion(
        version=version.number, from_count=version.from_count, parameters=version.params
    )
    if (fit := version.fit) is not None:
        message.standard_errors.update(fit.stderr)
        message.loglik, message.loglik_error, message.window_returns = (
            fit.loglik,
            fit.loglik_error,
            fit.returns,
        )
    return message


def definition(basket: Basket) -> BasketDefinition:
    """A basket as it was defined."""
    return BasketDefinition(
        name=basket.name, members=basket.members, weights=basket.weights, period_seconds=basket.period_seconds
    )


def _judge_basket(basket: Basket, view: View, covered: float) -> tuple[health.Status, list[str]]:
    known, warnings = view.flags >= 0, []
    if not known.all():
        unknown = [basket.members[i] for i in np.flatnonzero(~known)]
        warnings.append(f"unknown_members: no tick has come for {len(unknown)}, such as {unknown[0]}")
    if view.provisional:
        warnings.append("provisional: a worker's estimate will revise these numbers")
    if known.any() and (view.flags[known] & (health.SILENT | health.FLAT)).all():
        return health.Status.STALE, [*warnings, "stale: every member is stale"]
    if len(view.state.path) < _BASKET_WARM_UP:
        return health.Status.WARMING_UP, [
            *warnings,
            f"warming_up: fewer than {_BASKET_WARM_UP} periods so far",
        ]
    if covered < _LEAST_COVERED:
        return health.Status.DEGRADED, [
            *warnings,
            f"uncovered: members with {1 - covered:.0%} of the weight are silent",
        ]
    return health.Status.LIVE, warnings


def basket_estimate(basket: Basket, view: View, *, with_members: bool) -> pb.BasketEstimate:
    """What is served for a basket."""
    state = view.state
    number, variance, factor, fresh, covered, volatility = (
        state.path[-1].item() if len(state.path) else (0,) * 6
    )
    status, warnings = _judge_basket(basket, view, covered)
    risks = zip(_PORTFOLIO_LEVELS, state.portfolio.risks(_PORTFOLIO_LEVELS), strict=True)
    message = pb.BasketEstimate(
        basket=basket.name,
        status=pb.Status.ValueType(status),
        time_unix_nanos=_period_start(number, state.length),
        count=len(state.path),
        average_volatility=math.sqrt(variance),
        next_average_volatility=math.sqrt(variance * state.live.growth(1)),
        common_factor=factor,
        fresh_weight=fresh,
        covered_weight=covered,
        period_seconds=state.length / 1e9,
        warnings=warnings,
        portfolio_volatility=volatility,
        portfolio_risks=[
            pb.Risk(level=p, value_at_risk=var, expected_shortfall=es) for p, (var, es) in risks
        ],
    )
    if with_members:
        columns = state.live.parameters.loadings, state.live.parameters.shares, state.portfolio.contributions
        rows = zip(
            basket.members, basket.signed_weights(), *(column.tolist() for column in columns), strict=True
        )
        for name, weight, loading, share, part in rows:
            message.members.add(
                asset=name, weight=weight, loading=loading, common_share=share, volatility_contribution=part
            )
    return message


def _period_start(number: int, length: int) -> int:
    return max(number * length, -(2**63))


def basket_history(view: View, limit: int) -> list[pb.BasketPoint]:
    """The latest `limit` periods, oldest first."""
    path = view.state.path
    return [
        pb.BasketPoint(
            time_unix_nanos=_period_start(number, view.state.length),
            average_volatility=math.sqrt(variance),
            common_factor=factor,
            portfolio_volatility=volatility,
        )
        for number, variance, factor, _, _, volatility in path[max(len(path) - limit, 0) :].tolist()
    ]
