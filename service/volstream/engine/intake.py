"""Puts one batch's ticks in order of time, and hands them to the groups' filters.

Most ticks simply follow their asset's last. A few may have to be taken back, so a checkpoint is made first:

    a leap      lies far ahead of the asset's last tick. If the next tick falls between the two, the leap is
                taken back and parked. The tick after that either passes it, and it counts after all, or
                shows that its time was wrong.
    a bar       that was served before the asset's own trades had ended it may yet change.
    any tick    with `corrections`. An older one is changed among the kept ticks, which then run again.

The result never depends on where one batch ends and the next begins.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from volstream import limits
from volstream.engine import checkpoints, health
from volstream.engine.arrivals import Arrivals
from volstream.engine.assets import Asset
from volstream.engine.corrections import LastTick, Position
from volstream.engine.group import Group
from volstream.engine.inputs import Bar, Refusal, Returns, Tick
from volstream.engine.outcome import Outcome

_FAR_FUTURE = limits.LEAP_INTO_FUTURE_DAYS * 86_400 * 10**9
SHORTEST_LEAP = limits.SHORTEST_LEAP_SECONDS * 10**9
_LEAP_GAPS = 4


class _Held(NamedTuple):
    """A tick that goes to its filter last of all, once the checkpoint before it has been made."""

    tick: Tick
    log_return: float
    is_leap: bool
    before: Position


def _bare(tick: Tick) -> Tick:
    """Without what only its arrival needed."""
    return replace(tick, asset="", source=None, extremes=None)


def _next_usual_gap(usual: int, gap: int) -> int:
    """It rises at once, and falls by an eighth a tick."""
    return gap if gap >= usual else usual - (usual >> 3)


def _says_the_same(tick: Tick, other: Tick) -> bool:
    # Encoded, so that one missing return equals another.
    one, two = (msgspec.msgpack.encode((t.value, t.is_price, t.bar, t.regressors)) for t in (tick, other))
    return one == two


class Intake:
    """Takes ticks one by one, and notes in `outcome` what they did. Nothing is complete until `finish`."""

    def __init__(
        self, assets: dict[str, Asset], now: float, factors: Mapping[str, float] | None = None
    ) -> None:
        """See `Engine.apply`."""
        self.outcome = Outcome()
        self._assets, self._now, self._factors = assets, now, factors
        self._arrivals: defaultdict[Group, Arrivals] = defaultdict(Arrivals)
        self._held: dict[Asset, _Held] = {}
        self._edited_from: dict[Asset, int] = {}
        """For assets whose kept ticks have been corrected, the number of the first that differs."""
        self._leaps: dict[Asset, Tick] = {}
        """Those that came in this batch."""
        self._troubled: set[Asset] = set()
        self._writes_history = True

    def take(self, asset: Asset, tick: Tick, may_change: bool = False) -> None:
        """Raises a Refusal if the tick cannot count. With `may_change`, one with its time can replace it."""
        time, last = tick.time, asset.last_time
        if tick.is_price:
            if asset.rule.differences:
                _in_price_units(tick)
            elif tick.value <= 0:
                raise bad_price(tick)
        if time is None or last is None or time > last:
            if asset.parked is not None:
                self._decide_on_parked(asset, asset.parked, tick)
            self._append(asset, tick, may_change)
        else:
            self._take_earlier(asset, tick, time, may_change)
        if asset.refusals or asset.negative_price_shown:
            self.note_acceptance(asset)

    def take_ordinary(self, returns: Returns) -> Iterator[Tick]:
        """Do as `take` would with each tick that simply follows its asset's last, and yield the others."""
        find, arrivals, held = self._assets.get, self._arrivals, self._held
        for place, name, time, value in zip(itertools.count(), returns.assets, returns.times, returns.values):
            if (
                (asset := find(name)) is None
                or asset.last_time is None
                or (gap := time - asset.last_time) <= 0
                or (gap > SHORTEST_LEAP and gap > _LEAP_GAPS * asset.usual_gap)
                or (asset.parked or asset.kept or asset.refusals or asset.negative_price_shown)
                or (held and asset in held)
            ):
                yield returns.tick(place)
                continue
            if gap != asset.usual_gap:
                asset.usual_gap = _next_usual_gap(asset.usual_gap, gap)
            asset.last_time, asset.last_tick, asset.last_price = time, None, None
            arrivals[asset.group].add_return(asset.slot, time, value)

    def note_acceptance(self, asset: Asset) -> None:
        """A tick has counted, which speaks for the feed."""
        asset.refusals = max(asset.refusals - 1, 0)
        asset.negative_price_shown = max(asset.negative_price_shown - 1, 0)
        self._troubled.add(asset)

    def refuse(self, tick: Tick, refusal: Refusal) -> None:
        """Count a refusal against its asset, if that is known."""
        if not tick.refused:  # or the decoder has reported it
            self.outcome.refused.append((tick, refusal.with_traceback(None)))
        if (asset := self._assets.get(tick.asset)) is not None:
            if refusal.reason == "duplicate" and (tick.time or 0) < (asset.last_time or 0):
                return  # with `corrections`, it is known to be held already
            # Old ticks that lead up to the last one are a feed that has been sent again, and lose nothing.
            is_repeat = (asset.refusal_reason, refusal.reason) == ("late", "duplicate")
            asset.refusals = 0 if is_repeat else min(asset.refusals + 1, health.MOST_REFUSALS)
            asset.refusal_reason = refusal.reason
            if tick.is_price and tick.value < 0 and not asset.rule.differences:
                asset.negative_price_shown = health.NEGATIVE_PRICE_SHOWN
            self._troubled.add(asset)

    def _append(self, asset: Asset, tick: Tick, may_change: bool = False) -> None:
        time, last, usual = tick.time, asset.last_time, asset.usual_gap
        is_leap, before = False, None
        if time is not None:
            if last is None:
                is_leap = time - tick.arrival > SHORTEST_LEAP
            elif (gap := time - last) > _LEAP_GAPS * usual and gap > SHORTEST_LEAP:
                if gap > _FAR_FUTURE and time - tick.arrival > _FAR_FUTURE:
                    raise Refusal("future", f"the time is over {limits.LEAP_INTO_FUTURE_DAYS} days ahead")
                is_leap, usual = True, 2 * usual or gap
            elif gap != usual:
                usual = _next_usual_gap(usual, gap)
        if self._held or self._edited_from:
            self._release(asset)
        if is_leap or may_change or asset.kept is not None:
            before = checkpoints.position_of(asset)
        if time is not None:
            asset.last_time, asset.usual_gap = time, usual
        asset.last_tick = None
        if before is None:
            self._arrivals[asset.group].add(asset.slot, tick, asset.return_of(tick))
        else:
            self._hold(asset, _Held(tick, asset.return_of(tick), is_leap, before))

    def _release(self, asset: Asset) -> None:
        """Another tick follows, so the one that is held needs no checkpoint."""
        if asset in self._edited_from:
            self._run_again(asset)
        elif (held := self._held.pop(asset, None)) is not None:
            self._arrivals[asset.group].add(asset.slot, held.tick, held.log_return)

    def _hold(self, asset: Asset, held: _Held) -> None:
        self._held[asset] = held
        if held.is_leap:
            self._leaps[asset] = held.tick
        if (kept := asset.kept) is None:
            return
        if held.tick.time is None:  # nothing before it can be put in order
            kept.segments, kept.tail = [], []
            return
        if kept.needs_segment():
            self._flush()
            assert asset.last_tick is not None
            kept.begin_segment(asset.count - 1, asset.last_tick.before, asset.group.history.window)
        kept.tail.append(_bare(held.tick))

    def _last(self, asset: Asset) -> tuple[Tick, bool, Position] | None:
        """The asset's last tick if it can be taken back, whether it was a leap, and what came before."""
        if (held := self._held.get(asset)) is not None:
            return held.tick, held.is_leap, held.before
        last = asset.last_tick
        return None if last is None else (last.tick, last.is_leap, last.before.position)

    def _take_earlier(self, asset: Asset, tick: Tick, time: int, may_change: bool) -> None:
        """The time is not after that of the asset's last tick."""
        if asset in self._edited_from and asset.kept and time > (asset.kept.tail[-2:][0].time or 0):
            self._run_again(asset)
        can_correct = asset.kept is not None and bool(asset.kept.segments)
        if asset not in self._edited_from and (found := self._last(asset)):
            last, is_leap, before = found
            if time == last.time and (can_correct or asset.sampler) and not _says_the_same(tick, last):
                self._take_back(asset)
                self._append(asset, replace(tick, adjustment=last.adjustment), may_change)
                return
            if time != last.time and (before.time is None or time > before.time):
                # With corrections, any time of the past may be true: history can come after a live tick.
                is_ahead = (last.time or 0) - last.arrival > SHORTEST_LEAP >= time - tick.arrival
                if is_leap and (is_ahead or not can_correct):
                    self._take_back(asset)
                    if asset.parked is not None:
                        self._decide_on_parked(asset, asset.parked, tick)
                    self._append(asset, tick, may_change)
                    asset.parked = _bare(last)
                    return
                if can_correct:
                    self._take_back(asset)
                    self._append(asset, tick)
                    self._append(asset, last)
                    return
        if can_correct:
            self._correct(asset, tick, time)
        else:
            reason = "duplicate" if time == asset.last_time else "late"
            raise Refusal(reason, f"the asset's last tick has the time {asset.last_time}")

    def _take_back(self, asset: Asset) -> None:
        """Undo the asset's last tick."""
        if (held := self._held.pop(asset, None)) is not None:
            checkpoints.move_to(asset, held.before)
            asset.latest["sequence"] += 1  # as if it had been served
        else:
            assert asset.last_tick is not None
            is_current = checkpoints.restore(asset, asset.last_tick.before)
            asset.cut_history(asset.count)
            if not is_current:
                asset.refilter(learns_scale=bool(asset.state["learns_scale"]))
        asset.latest["revision"] += 1
        if asset.kept is not None and asset.kept.tail:
            asset.kept.tail.pop()

    def _decide_on_parked(self, asset: Asset, parked: Tick, tick: Tick) -> None:
        asset.parked = None
        if tick.time is not None and tick.time > (parked.time or 0):
            self._append(asset, parked)
            return
        refusal = Refusal("future", "the ticks after it have earlier times, so it was set aside")
        if (came := self._leaps.get(asset)) is not None and came.time == parked.time and came.asset:
            self.outcome.refused.append((came, refusal))
        else:
            self.outcome.set_aside.append((replace(parked, asset=asset.name, source=tick.source), refusal))

    def _correct(self, asset: Asset, tick: Tick, time: int) -> None:
        """Change the kept ticks. Corrections in a row share one run through them."""
        kept = asset.kept
        assert kept is not None
        found = kept.find(time)
        if found is None or found[0] < kept.end - asset.group.history.window:
            raise Refusal("late", "the time lies before the ticks that can still be corrected")
        number, former = found
        if former is not None and _says_the_same(tick, former):
            raise Refusal("duplicate", "the asset has this tick already")
        if asset in self._held:
            self._flush()
        tick = replace(_bare(tick), adjustment=former.adjustment if former else 0.0)
        kept.put(number, tick, replaces=former is not None)
        self._edited_from[asset] = min(self._edited_from.get(asset, number), number)
        asset.latest["sequence"] += 1
        asset.latest["revision"] += 1

    def _run_again(self, asset: Asset) -> None:
        """Apply the kept ticks from the checkpoint before the first that was corrected."""
        kept, first_changed = asset.kept, self._edited_from.pop(asset)
        assert kept is not None
        if kept.segments[-1].before.epoch != asset.epoch:
            kept.widen_tail()
        start, ticks, sequence = kept.segments[-1], kept.tail, int(asset.latest["sequence"])
        kept.tail = []
        if not checkpoints.restore(asset, start.before):
            asset.forget_doubts()
        asset.cut_history(first_changed)
        again, unchanged = Intake(self._assets, self._now), first_changed - start.first
        for writes_history, part in ((False, ticks[:unchanged]), (True, ticks[unchanged:])):
            again._writes_history = writes_history
            for tick in part:
                again._append(asset, tick)
            again._flush()
        asset.latest["sequence"] = sequence
        self.outcome.add_change(asset)

    def _flush(self) -> None:
        """Apply every tick so far but the corrections."""
        self._advance_all()
        if not self._held:
            return
        by_group: defaultdict[Group, list[Asset]] = defaultdict(list)
        for asset in self._held:
            by_group[asset.group].append(asset)
        for group, assets in by_group.items():
            waiting = [self._held.pop(asset) for asset in assets]
            made = checkpoints.take(assets, [held.before for held in waiting])
            for asset, held, before in zip(assets, waiting, made, strict=True):
                asset.last_tick = LastTick(_bare(held.tick), held.is_leap, before)
                self._arrivals[group].add(asset.slot, held.tick, held.log_return)
        self._advance_all()

    def _advance_all(self) -> None:
        outcome = self.outcome
        for group, arrivals in self._arrivals.items():
            rows, estimates, touched, judged = group.advance(
                arrivals, self._now, self._writes_history, self._factors
            )
            outcome.estimates.append(estimates)
            outcome.changed += group.named(touched)
            outcome.touched.append((group, touched))
            for k in judged:
                asset = self._assets[group.names[rows["slot"][k]]]
                suspect = asset.note_verdict(estimates[k], rows["time"].item(k), rows["return"].item(k))
                outcome.suspects.append((asset, suspect))
        self._arrivals.clear()

    def finish(self) -> Outcome:
        """Apply all that waits."""
        self._flush()
        while self._edited_from:
            self._run_again(next(iter(self._edited_from)))
        for asset in self._troubled:
            self.outcome.unsaved.append(asset.name)
            if asset.feed_flags() != asset.latest["feed_flags"]:
                asset.review()
                self.outcome.changed.append(asset.name)
        if len(self.outcome.estimates) > 1 or self._troubled:
            self.outcome.changed = list(dict.fromkeys(self.outcome.changed))
        return self.outcome


def bad_price(tick: Tick) -> Refusal:
    """For a price of 0 or less, which has no logarithm."""
    return Refusal("bad_price", f"a price must be positive, not {tick.value}, unless differences is set")


def _in_price_units(tick: Tick) -> None:
    """Where returns are differences of prices, so is a bar's range."""
    if tick.extremes is not None:
        low, high = tick.extremes
        tick.bar, tick.extremes = replace(tick.bar or Bar(), range=high - low), None
