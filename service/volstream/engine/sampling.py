"""Samples prices into bars, for the assets that have the setting `bar`.

A bar is final once its asset has a price that is `lateness` past its end. So an asset's bars depend on its
own prices alone. But a quiet asset must not wait for that: its bar is served early when another asset's
prices pass that time, or when it has passed on the daemon's clock. A price that still belongs to the bar then
replaces what was served.
"""

import bisect

from msgspec.structs import replace

from volstream.engine.assets import Asset
from volstream.engine.bars import PARTS, OpenBar, Sampler
from volstream.engine.inputs import Refusal, Tick
from volstream.engine.intake import SHORTEST_LEAP, Intake, bad_price


def _samplers(asset: Asset) -> list[Sampler]:
    sampler = asset.sampler
    return [] if sampler is None else [sampler] if sampler.backfill is None else [sampler.backfill, sampler]


def _deadline(asset: Asset, bar: OpenBar) -> int:
    return bar.end + asset.rule.lateness


class Sampling:
    """The open bars of one engine's assets."""

    def __init__(self) -> None:
        self._waiting: dict[int, dict[Asset, None]] = {}
        """By the time at which a bar is due, the assets that have not served it as it stands."""
        self._deadlines: list[int] = []
        """Those times, in order."""

    def watch(self, asset: Asset) -> None:
        """Take note of a restored asset's bars."""
        for sampler in _samplers(asset):
            for bar in sampler.bars:
                if not bar.is_served:
                    self._wait(asset, bar)

    def forget(self, asset: Asset) -> None:
        """The asset is gone."""
        for sampler in _samplers(asset):
            for bar in sampler.bars:
                self._stop_waiting(asset, bar)

    def _wait(self, asset: Asset, bar: OpenBar) -> None:
        if (deadline := _deadline(asset, bar)) not in self._waiting:
            bisect.insort(self._deadlines, deadline)
        self._waiting.setdefault(deadline, {})[asset] = None

    def _stop_waiting(self, asset: Asset, bar: OpenBar) -> None:
        if (assets := self._waiting.get(deadline := _deadline(asset, bar))) is not None:
            assets.pop(asset, None)
            if not assets:
                del self._waiting[deadline], self._deadlines[bisect.bisect_left(self._deadlines, deadline)]

    def take(self, asset: Asset, tick: Tick, intake: Intake, now: float) -> None:
        """Count a price in its bar. Raises a Refusal if that is final."""
        sampler, rule, price = asset.sampler, asset.rule, tick.value
        if price <= 0 and not rule.differences:
            raise bad_price(tick)
        time = tick.arrival if tick.time is None else tick.time
        if tick.extremes is not None:  # a shorter bar, which belongs to the time before its stamp
            time -= 1
        length = rule.bar
        into = time % length
        end = time - into + length
        if sampler is None:
            sampler = asset.sampler = _first_sampler(length, time, tick.arrival)
        elif time < sampler.first_start and asset.kept is not None and sampler.leap is None:
            sampler.backfill = sampler.backfill or _first_sampler(length, time, tick.arrival)
            sampler = sampler.backfill
        bars = sampler.bars
        if not (bars and sampler.leap is None and (bar := bars[-1]).end == end and not bar.is_served):
            bar = self._bar_for(asset, sampler, tick, time, intake)
        bar.add(into * PARTS // length, time, price)
        if tick.bar is not None or tick.regressors:
            bar.add_extras(tick)
        bar.arrival, asset.sampled_at = tick.arrival, now
        if time > sampler.time and sampler.leap is None:
            # Most prices pass no bar's deadline.
            if (time - rule.lateness) // length == (sampler.time - rule.lateness) // length:
                sampler.time = time
            else:
                self._move(asset, sampler, time, tick, intake)
        if asset.refusals or asset.negative_price_shown:
            intake.note_acceptance(asset)

    def _bar_for(self, asset: Asset, sampler: Sampler, tick: Tick, time: int, intake: Intake) -> OpenBar:
        """Finds or opens it, for a price that does not simply join the latest."""
        length, lateness = sampler.length, asset.rule.lateness
        if sampler.leap is not None:
            self._judge_leap(asset, sampler, sampler.leap, time, tick, intake)
        end = time - time % length + length
        if end + lateness <= sampler.time:
            raise Refusal("late", "its bar is final: the asset has a price that is `lateness` past the end")
        if time - sampler.time > max(SHORTEST_LEAP, length + lateness):
            sampler.leap = time
            self.serve_early(asset, time, intake, tick)
        place = bisect.bisect_left(sampler.bars, end, key=lambda bar: bar.end)
        if place == len(sampler.bars) or sampler.bars[place].end != end:
            price = tick.value
            sampler.bars.insert(place, OpenBar(end, time, price, price, price, price))
            sampler.first_start = min(sampler.first_start, end - length)
        self._wait(asset, sampler.bars[place])
        return sampler.bars[place]

    def _judge_leap(
        self, asset: Asset, sampler: Sampler, leap: int, time: int, tick: Tick, intake: Intake
    ) -> None:
        """The price after a leap shows whether its time was true."""
        if time == leap:  # perhaps the same record again, which shows nothing
            return
        if leap - time <= max(SHORTEST_LEAP, sampler.length + asset.rule.lateness):
            sampler.leap = None
            self._move(asset, sampler, leap, tick, intake)
        elif time > sampler.time - asset.rule.lateness:  # or it is only late, and shows nothing
            wrong, sampler.leap = sampler.bars.pop(), None
            self._stop_waiting(asset, wrong)
            refusal = Refusal("future", "the price after it has a far earlier time, so it was set aside")
            intake.outcome.set_aside.append(
                (Tick(asset.name, leap, wrong.close, True, 0, tick.source), refusal)
            )
            if not sampler.bars and sampler.time < sampler.first_start:
                sampler.time = time

    def _move(self, asset: Asset, sampler: Sampler, time: int, tick: Tick, intake: Intake) -> None:
        """The asset's own time has come this far."""
        before, sampler.time = sampler.time, time
        while sampler.bars and _deadline(asset, sampler.bars[0]) <= time:
            self._serve(asset, sampler.bars.pop(0), intake, tick, may_change=False)
        first, last = (bisect.bisect_right(self._deadlines, edge) for edge in (before, time))
        for deadline in self._deadlines[first:last] if before >= sampler.first_start else ():
            for quiet in list(self._waiting.get(deadline, ())):
                self.serve_early(quiet, deadline, intake, tick)

    def serve_early(self, asset: Asset, until: int, intake: Intake, cause: Tick | None = None) -> None:
        """Serve the asset's bars that are due by this time, although they are not final."""
        for sampler in _samplers(asset):
            for bar in sampler.bars:
                if _deadline(asset, bar) <= until:
                    self._serve(asset, bar, intake, cause, may_change=True)

    def _serve(
        self, asset: Asset, bar: OpenBar, intake: Intake, cause: Tick | None, may_change: bool
    ) -> None:
        if bar.is_served:
            return
        bar.is_served, tick = True, bar.as_tick(asset.rule.differences)
        self._stop_waiting(asset, bar)
        intake.outcome.unsaved.append(asset.name)
        try:
            intake.take(asset, tick, may_change)
        except Refusal as refusal:
            if refusal.reason != "duplicate" and cause is not None:
                shown = replace(tick, asset=asset.name, source=cause.source)
                intake.outcome.set_aside.append((shown, refusal.with_traceback(None)))

    def overdue(self, now: float) -> list[tuple[Asset, int]]:
        """The assets with a bar whose deadline has passed on the clock, and that deadline.

        A feed may be delayed, so the time that the bar had left is counted from its last price's arrival.
        """
        found = []
        for deadline in self._deadlines:
            for asset in self._waiting[deadline]:
                asset.sampled_at = asset.sampled_at or now
                bars = (bar for sampler in _samplers(asset) for bar in sampler.bars)
                last_price = max(bar.close_time for bar in bars if _deadline(asset, bar) <= deadline)
                if now - asset.sampled_at >= (deadline - last_price) / 1e9:
                    found.append((asset, deadline))
        return found


def _first_sampler(length: int, time: int, arrival: int) -> Sampler:
    """A first price that lies ahead of its own arrival is a leap, as if from the dawn of time."""
    is_leap = time - arrival > SHORTEST_LEAP
    return Sampler(length, time - time % length, -(2**62) if is_leap else time)
