"""What to know about a book's members before trusting a number that spans them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from volkernels.arrays import Floats, Ints
from volstream.baskets.view import Horizon, View
from volstream.engine import health

PROVISIONAL = "provisional: a worker's estimate will revise these numbers"
_NAMED = 5
_BEHIND_AFTER = 5
"""Missed ticks. Holidays explain fewer."""
_DECISIVE_SHARE = 0.2
_LONG_HORIZON = 100


def some_of(names: Sequence[str], members: Ints) -> str:
    """The first few of these members, and how many more there are."""
    shown = ", ".join(names[k] for k in members[:_NAMED].tolist())
    return shown + (f" and {len(members) - _NAMED} more" if len(members) > _NAMED else "")


def _behind(view: View) -> NDArray[np.bool_]:
    market = view.state.portfolio.market
    return np.asarray(market.idle * np.minimum(market.ticks_per_period(), 1) > _BEHIND_AFTER)


def _out_of_step(view: View, rates: Floats) -> NDArray[np.bool_]:
    """The members that ticked once in the latest period, but far from when most did."""
    times, fresh = view.members.times, (view.state.portfolio.market.idle == 0) & (rates == 1)
    if not fresh.any():
        return np.asarray(fresh)
    return np.asarray(
        fresh & (np.abs(times - np.sort(times[fresh])[fresh.sum() // 2]) > view.state.length / 4)
    )


def member_warnings(names: Sequence[str], view: View, horizon: Horizon) -> list[str]:
    """Each as "code: explanation (members)", of the members that the numbers cover."""
    covered, market = horizon.volatilities > 0, view.state.portfolio.market
    flags, rates = np.where(covered, view.flags, 0), market.ticks_per_period()
    present = int(np.bitwise_or.reduce(flags))
    found = {text: flags & flag > 0 for flag, text in health.WARNINGS.items() if present & flag}
    found |= {
        f"short_history: correlations rest on fewer than {health.WARM_UP} periods": (
            (market.age < health.WARM_UP) & (flags & health.WARMING == 0)
        ),
        f"behind: over {_BEHIND_AFTER} ticks short of the others, so the forecast is old": _behind(view),
        "other_pace: not one tick a period, so the forecast is scaled to the period": rates != 1,
        "out_of_step: ticks over a quarter of a period from the others, so correlations are too low": (
            _out_of_step(view, rates)
        ),
        "old_peer: held by an older instance, which tells of no retraction, refit or clock": (
            np.isnan(view.members.next_volatility)
        ),
        "no_clock: the owner did not answer, so all coming ticks have the size of the next": (
            np.bincount(horizon.unclocked, minlength=len(names)) > 0
        ),
    }
    chosen = {text: np.flatnonzero(concerned & covered) for text, concerned in found.items()}
    return [f"{text} ({some_of(names, members)})" for text, members in chosen.items() if len(members)]


def about_the_whole(view: View, horizon: Horizon) -> list[str]:
    """The warnings that name no member."""
    found = [PROVISIONAL] if view.provisional else []
    if horizon.periods > _LONG_HORIZON:
        found.append(
            f"long_horizon: beyond {_LONG_HORIZON} periods the numbers are rough: they leave out drift, and "
            "hold today's correlations"
        )
    return found


def members_status(view: View, exposures: Floats) -> health.Status:
    """Live, unless members that are not hold over a fifth of the exposure. Then the weightiest of theirs."""
    statuses = health.statuses(np.maximum(view.flags, 0))
    statuses[view.state.portfolio.market.age < health.WARM_UP // 2] = health.Status.WARMING_UP
    statuses[_behind(view)] = health.Status.STALE
    shares = np.bincount(statuses, np.abs(exposures), max(health.Status) + 1)
    whole, shares[health.Status.LIVE] = shares.sum(), 0
    return (
        health.Status(int(shares.argmax())) if shares.sum() > _DECISIVE_SHARE * whole else health.Status.LIVE
    )
