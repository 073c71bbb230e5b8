"""The calls about any positions. They store nothing."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from volkernels.arrays import Floats, Ints
from volkernels.factors import scenarios
from volkernels.factors.tracking import DROPPED_AFTER
from volstream import durations, limits
from volstream.baskets.updating import BasketUpdater
from volstream.baskets.view import Horizon, View
from volstream.engine.health import Status
from volstream.errors import Exhausted, NotFound, WrongState
from volstream.queries import cautions
from volstream.queries.baskets import PATIENCE_SECONDS, BasketQueries
from volstream.queries.context import Context
from volstream.queries.rows import add_rows
from volstream.settings import Basket
from volstream.v1 import estimates_pb2
from volstream.v1 import risk_pb2 as pb

_LEVELS, _WELL_KNOWN_LEVEL = (0.01, 0.05), 0.005


class _Book(NamedTuple):
    """Some assets, by name, as they stand."""

    names: tuple[str, ...]
    view: View
    horizon: Horizon

    def reason(self, member: int) -> str:
        """Why the numbers leave this one out."""
        if self.view.flags[member] < 0:
            return "unknown"
        market = self.view.state.portfolio.market
        return "silent" if market.age[member] and market.idle[member] > DROPPED_AFTER else "no_forecast"

    def require(self, members: Ints, what: str) -> None:
        """Raise unless the numbers cover all of these."""
        if len(left_out := members[self.horizon.volatilities[members] == 0]):
            reason = self.reason(left_out[0])
            alike = np.array([k for k in left_out.tolist() if self.reason(k) == reason])
            failure = NotFound if reason == "unknown" else WrongState
            raise failure(f"{what} cannot be covered ({reason}): {cautions.some_of(self.names, alike)}")

    def places(self, names: Sequence[str]) -> Ints:
        """Of some of the assets."""
        place = {name: k for k, name in enumerate(self.names)}
        return np.array([place[name] for name in names], np.int64)

    def warnings(self) -> list[str]:
        """Those that hold whatever the amounts are."""
        found = cautions.member_warnings(self.names, self.view, self.horizon)
        return cautions.about_the_whole(self.view, self.horizon) + found


def _parse_horizon(text: str) -> int | str:
    text = text.strip() or "1"
    if text.isascii() and text.isdecimal() and len(text) < 12:
        if not 0 < int(text) <= limits.HORIZON:
            raise ValueError(f"horizon must lie between 1 and {limits.HORIZON}, not {text}")
        return int(text)
    if text.lower() != "close" and not any(number for number, _ in durations.parts(text)):
        raise ValueError(f"a horizon is periods, a duration such as 30m or 1d, or close, not {text[:70]!r}")
    return text


def _check_levels(levels: Sequence[float]) -> Sequence[float]:
    limits.check_count(len(levels), limits.FORECAST_LEVELS, "risk_levels")
    for level in levels:
        if not scenarios.SMALLEST_LEVEL <= level <= scenarios.LARGEST_LEVEL:
            raise ValueError(
                f"risk_levels are tail probabilities, from {scenarios.SMALLEST_LEVEL} to "
                f"{scenarios.LARGEST_LEVEL}, not {level}"
            )
    return levels


def _by_name(given: Mapping[str, float], what: str, largest: float) -> tuple[tuple[str, ...], Floats]:
    limits.check_count(len(given), limits.POSITIONS, f"{what}s")
    names = tuple(sorted(given))
    values = np.array([given[name] for name in names])
    for k in np.flatnonzero(~(np.abs(values) <= largest)):
        raise ValueError(
            f"the {what} of {names[k][: limits.NAME_LENGTH]!r} must be a number no larger than "
            f"{largest:g} either way, not {values[k]}"
        )
    return names, values


def _risk(book: _Book, amounts: Floats, levels: Sequence[float], moves: Floats | None) -> pb.GetRiskResponse:
    state, volatilities = book.view.state, book.horizon.volatilities
    market, exposures = state.portfolio.market, amounts * volatilities
    marginals = volatilities * market.correlations.matrix.marginals(exposures)
    parts, multiples = amounts * marginals, market.multiples(exposures, levels, book.horizon.periods)
    volatility, (at_risk, shortfall) = float(parts.sum()), multiples[0]
    covered, left_out = np.flatnonzero(volatilities), np.flatnonzero(volatilities == 0)
    status = Status.DEGRADED if len(left_out) else cautions.members_status(book.view, exposures)
    reply = pb.GetRiskResponse(
        status=estimates_pb2.Status.ValueType(status),
        time_unix_nanos=state.time,
        period_seconds=state.length / 1e9,
        horizon=round(book.horizon.periods),
        volatility=volatility,
    )
    for level, (value_at_risk, beyond) in zip(levels, volatility * multiples, strict=True):
        reply.risks.add(level=level, value_at_risk=value_at_risk, expected_shortfall=beyond)
    if len(left_out):
        share = np.abs(amounts[left_out]).sum() / (np.abs(amounts).sum() or 1)
        reply.warnings.append(
            f"uncovered: the numbers leave out {100 * share:.3g}% of the gross amount "
            f"({cautions.some_of(book.names, left_out)})"
        )
    reply.warnings.extend(book.warnings())
    for k in left_out.tolist():
        reply.uncovered.add(asset=book.names[k], amount=amounts[k], reason=book.reason(k))
    columns = {
        "amount": amounts,
        "volatility": parts,
        "value_at_risk": parts * at_risk,
        "expected_shortfall": parts * shortfall,
        "marginal_volatility": marginals,
        "marginal_value_at_risk": marginals * at_risk,
    }
    if moves is not None:
        columns |= {"shock_return": moves, "shock_loss": -amounts * moves}
        reply.shock_loss = columns["shock_loss"][covered].sum()
    names = tuple(book.names[k] for k in covered.tolist()) if len(left_out) else book.names
    add_rows(reply, "contributions", names, {name: values[covered] for name, values in columns.items()})
    return reply


def _doubts_about_question(
    shocks: Floats, levels: Sequence[float], horizon: int | str, period_seconds: float
) -> Iterator[str]:
    if (np.abs(shocks) > 1).any():
        yield "shock_size: a shock is a move of over 100%; -0.1 is a fall of 10%"
    if min(levels) < _WELL_KNOWN_LEVEL:
        yield f"thin_tail: a level below {_WELL_KNOWN_LEVEL} rests on only a few past periods"
    is_duration = isinstance(horizon, str) and horizon.lower() != "close"
    if is_duration and durations.nanoseconds(str(horizon), "a horizon") / 1e9 < period_seconds / 2:
        yield f"short_horizon: {horizon} counts as one whole period, which is longer; m means minutes"


class RiskQueries:
    """Each method in capitals answers the call of its name, which `service.proto` describes.

    A set of assets is followed like a basket with no weights. The latest few sets are kept, so that a
    question about other amounts needs no estimate. That only saves time: answers follow from the histories.
    """

    def __init__(self, context: Context, baskets: BasketQueries) -> None:
        self._context, self._baskets = context, baskets
        self._sets: dict[tuple[tuple[str, ...], float], BasketUpdater] = {}
        """The least recently used comes first."""

    def _updater(self, names: tuple[str, ...], period_seconds: float) -> BasketUpdater:
        sets, key = self._sets, (names, period_seconds)
        if (updater := sets.pop(key, None)) is None:
            basket = Basket("what-if", names, (), period_seconds)
            starting = [len(members) for (members, _), one in sets.items() if one.is_starting]
            if len(starting) >= limits.NEW_RISK_SETS or sum(starting) + len(names) > limits.RISK_SET_MEMBERS:
                raise Exhausted(f"{len(starting)} new sets of assets are being estimated already")
            updater = self._baskets.new_updater(basket, weighted=False)
            for oldest in [other for other, one in sets.items() if not one.is_starting]:
                held = len(names) + sum(len(members) for members, _ in sets)
                if len(sets) >= limits.RISK_SETS or held > limits.RISK_SET_MEMBERS:
                    del sets[oldest]
        sets[key] = updater
        return updater

    async def _book(self, names: tuple[str, ...], period_seconds: float, horizon: int | str) -> _Book:
        self._baskets.check_started()
        updater = self._updater(names, period_seconds)
        view = await updater.view(patience=PATIENCE_SECONDS)
        if not view.next_period.volatilities.any():
            _Book(names, view, view.next_period).require(np.arange(len(names)), "the assets")
        return _Book(names, view, await updater.horizon(view, horizon))

    async def GetRisk(self, request: pb.GetRiskRequest, local_only: bool = False) -> pb.GetRiskResponse:
        """The risk of some positions up to a horizon, each one's part of it, and their loss under shocks."""
        names, amounts = _by_name(request.positions, "position", limits.LARGEST_AMOUNT)
        shocked, shocks = _by_name(request.shocks, "shock", limits.LARGEST_RETURN)
        levels, horizon = _check_levels(request.risk_levels or _LEVELS), _parse_horizon(request.horizon)
        if not names:
            raise ValueError("the request holds no position")
        book = wider = await self._book(names, request.period_seconds, horizon)
        moves = None
        if shocked:
            # An asset that is shocked but not held stays out of `book`, so that it changes no other number.
            if others := set(shocked).difference(names):
                limits.check_count(len(names) + len(others), limits.POSITIONS, "assets, held or shocked")
                wider = await self._book(tuple(sorted((*names, *others))), request.period_seconds, horizon)
            wider.require(given := wider.places(shocked), "the shocks")
            moves = wider.view.state.portfolio.market.covariance(wider.horizon.volatilities).given(
                given, shocks
            )
            moves = moves[wider.places(names)] if others else moves
        reply: pb.GetRiskResponse = await self._context.computers.quick(
            lambda: _risk(book, amounts, levels, moves)
        )
        if wider is not book:
            reply.warnings.extend([text for text in wider.warnings() if text not in reply.warnings])
        reply.warnings.extend(_doubts_about_question(shocks, levels, horizon, reply.period_seconds))
        return reply

    async def GetCovariance(
        self, request: pb.GetCovarianceRequest, local_only: bool = False
    ) -> pb.GetCovarianceResponse:
        """The covariance of some assets' returns in the next period."""
        asked = list(request.assets)
        limits.check_count(len(asked), limits.POSITIONS, "assets")
        if not asked or len(set(asked)) < len(asked):
            raise ValueError("the request must name at least one asset, and each only once")
        book = await self._book(tuple(sorted(asked)), request.period_seconds, 1)
        book.require(places := book.places(asked), "some assets")
        state, volatilities = book.view.state, book.horizon.volatilities

        def compute() -> pb.GetCovarianceResponse:
            matrix = state.portfolio.market.covariance(volatilities).among(places)
            reply = pb.GetCovarianceResponse(
                status=estimates_pb2.Status.ValueType(cautions.members_status(book.view, volatilities)),
                warnings=book.warnings(),
                time_unix_nanos=state.time,
                period_seconds=state.length / 1e9,
                assets=asked,
                factors=matrix.loadings.shape[1],
                loadings=matrix.loadings.ravel().tolist(),
                specific_variances=matrix.specific.tolist(),
            )
            if len(asked) <= limits.DENSE_COVARIANCE:
                reply.covariance.extend(matrix.dense().ravel().tolist())
            else:
                reply.warnings.append(
                    f"factor_form: covariance is empty beyond {limits.DENSE_COVARIANCE} assets"
                )
            return reply

        reply: pb.GetCovarianceResponse = await self._context.computers.slow(compute)
        return reply
