"""The numbers of all assets with the same model and timetable, as rows of a few arrays."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor

import numpy as np

from volkernels.arrays import Floats, Ints, Records, with_rows
from volkernels.clock import schedule, sizes
from volkernels.clock.state import CLOCK
from volkernels.clock.timetable import Timetable, zone_offset
from volkernels.filters import feed, outliers
from volkernels.filters.bank import FilterBank, regress
from volkernels.forecast.predict import Outlook
from volkernels.jit import FixedTypes
from volkernels.models.base import Model, Params
from volstream.engine import health, history, latest
from volstream.engine.arrivals import Arrivals
from volstream.settings import Settings

_SILENT_GAPS = 5


def as_bytes(rows: Records) -> Records:
    """A view with one row of bytes for each."""
    return rows.reshape(len(rows), rows.size // len(rows)).view(np.uint8)


class Group:
    """Holds one row, its slot, for each asset of one model, so that a batch of ticks is a few compiled calls.

    `bank` has the filters, `feeds` and `clocks` what prepares their returns, `latest` what is served, and
    `history` the recent ticks.
    """

    def __init__(
        self, model: Model, timetable: Timetable, settings: Settings, helper: Executor | None = None
    ) -> None:
        self.model, self.timetable, self.bank = model, timetable, FilterBank(model, helper)
        self.history = history.History(settings.window, history.point_type(history.extra_fields(model)))
        self.latest: Records = np.zeros(1, latest.LATEST)
        self.feeds: Records = np.zeros(1, feed.FEED)
        self.clocks: Records = np.zeros(1, CLOCK)
        self.regressor_memories: Records = np.zeros((1, len(model.regressors.carried) + 2))
        self.names: list[str] = []
        """By slot. A free slot keeps the name that it last had."""
        self.has_refits = settings.refit
        self.outlier_rules = outliers.OutlierRules(settings.suspect_size or math.inf, settings.level_changes)
        self._feed_rules = feed.FeedRules(settings.zero_run, settings.daily_pattern)
        self._coefficients: Records = np.zeros((1, len(model.regressors.terms)))
        self._free: list[int] = []
        self._ticks: Records = np.empty(0, feed.TICK)
        """Of the latest batch, and used again for the next of that length."""
        self._prepare, self._post = FixedTypes(feed.prepare), FixedTypes(latest.post)

    def add(self, name: str, key: int) -> int:
        """Gives the slot of a filter that has seen nothing. `key` seeds its random numbers."""
        if not self._free:
            self._free.append(len(self.names))
            self.names.append(name)
            self._reserve(len(self.names))
        slot = self._free.pop()
        self.names[slot], self.bank.states[slot] = name, 0
        self.bank.states["key"][slot] = self.feeds["key"][slot] = key
        return slot

    def _reserve(self, slots: int) -> None:
        self.bank.reserve(slots)
        self.history.reserve(slots)
        if (size := len(self.bank.states)) > len(self.latest):
            self.latest = with_rows(self.latest, size)
            self.feeds = with_rows(self.feeds, size)
            self.clocks = with_rows(self.clocks, size)
            self.regressor_memories = with_rows(self.regressor_memories, size)
            self._coefficients = with_rows(self._coefficients, size)

    def remove(self, slot: int) -> None:
        """Free a slot."""
        for rows in (self.latest, self.feeds, self.clocks, self.regressor_memories):
            rows[slot] = 0
        self.history.clear(slot)
        self._free.append(slot)

    def take_over(self, source: "Group", source_slot: int) -> int:
        """Move an asset's rows here from another group. Gives its slot; its filter must run again."""
        slot = self.add(source.names[source_slot], 0)
        for ours, theirs in zip(self.portable_rows(), source.portable_rows(), strict=True):
            ours[slot] = theirs[source_slot]
        clock = self.clocks[slot]
        if source.timetable is not self.timetable:  # what it has learned stays at the same hours
            time = clock["last_time"]
            clock["shift"] += zone_offset(source.timetable, time) - zone_offset(self.timetable, time)
        self.history.copy_from(slot, source.history, source_slot)
        source.remove(source_slot)
        return slot

    def portable_rows(self) -> tuple[Records, ...]:
        """Those that every model has alike."""
        return self.bank.states, self.latest, self.feeds, self.clocks

    def rows_as_bytes(self) -> list[Records]:
        """Views of all that a tick changes but the history, with a row of bytes for each slot.

        The portable rows come first.
        """
        return [
            as_bytes(rows) for rows in (*self.portable_rows(), self.regressor_memories, *self.bank.rows[1:])
        ]

    def set_parameters(self, slot: int, params: Params, *, free_scale: bool) -> None:
        """The slot's filter starts again at its next tick.

        With `free_scale`, a change of level moves sigma.
        """
        self.bank.set_parameters(slot, params)
        self.bank.states["free_scale"][slot] = free_scale
        self._coefficients[slot] = self.model.regressors.coefficients(params)

    def occupied(self) -> Ints:
        """The slots that hold an asset."""
        return np.flatnonzero(self.latest["flags"] | self.latest["sequence"])

    def named(self, slots: Ints) -> list[str]:
        """The names of the assets in these slots."""
        return list(map(self.names.__getitem__, slots.tolist()))

    def advance(
        self, arrivals: Arrivals, now: float, writes_history: bool, factors: Mapping[str, float] | None
    ) -> tuple[Records, Records, Ints, Sequence[int]]:
        """Apply a batch.

        Gives its rows, an estimate for each, the slots that it touched, and the places of any verdicts.
        """
        rows = arrivals.rows()
        if len(rows) != len(self._ticks):
            self._ticks = np.empty(len(rows), feed.TICK)
        slots, ticks = rows["slot"].copy(), self._ticks
        self._prepare.call(self.feeds, self.clocks, self.timetable, rows, self._feed_rules, ticks)
        carried = self._regress(arrivals, rows, ticks) if self.model.regressors.terms else None
        if factors is None:
            estimates = self.bank.advance(slots, ticks, self.outlier_rules)
        else:
            ticks["actual"] /= (widths := np.array([factors[name] for name in self.named(slots)]))
            estimates = self.bank.advance(slots, ticks, self.outlier_rules)
            estimates["log_score"] -= np.log(widths)
        if writes_history:
            self.history.record(self.model, slots, rows, ticks, estimates, carried)
        found, has_verdicts = self._post.call(
            self.latest, self.bank.states, self.feeds, self.clocks, rows, ticks, estimates, now, slots
        )
        judged = estimates["verdict"].nonzero()[0].tolist() if has_verdicts else ()
        return rows, estimates, slots[:found], judged

    def _regress(self, arrivals: Arrivals, rows: Records, ticks: Records) -> Floats:
        """Note the regressors' effects in the ticks. Gives what each brings for the next one's regressors."""
        regressors, slots = self.model.regressors, rows["slot"].copy()
        built_in = {"lag": ticks["lagged"], "range": rows["range"]}
        carried = np.empty((len(rows), len(regressors.carried)))
        for index, name in enumerate(regressors.carried):
            carried[:, index] = built_in[name] if name in built_in else arrivals.regressor(name)
        ticks["next_time"] = np.where(rows["own_time"] == feed.NO_TIME, rows["time"], ticks["next_time"])
        design = regressors.design(rows["time"], regressors.carry(self.regressor_memories, slots, carried))
        regress(
            self.model,
            ticks,
            self._coefficients[slots],
            design,
            regressors.design(ticks["next_time"], carried),
        )
        return carried

    def review(self, slots: Ints) -> None:
        """Bring these assets' flags up to date, after a change that was no tick."""
        latest.review(self.latest, self.bank.states, self.feeds, slots)

    def coming_ticks(self, slot: int, count: int) -> tuple[Ints, Floats]:
        """When an asset's next ticks are expected, in nanoseconds, and the size due for each."""
        served, seconds, seasonals = self.latest[slot], np.empty(count), np.ones(count)
        times = np.full(count, served["next_time"])
        if count > 1 and self.clocks["gap"][slot]:
            sizes.look_ahead(self.clocks, slot, self.timetable, seconds, seasonals)
            times = np.round(np.minimum(seconds, 9e9) * 1e6).astype(np.int64) * 1000
        if not self._feed_rules.daily_pattern:
            seasonals[:] = 1
        seasonals[0] = served["next_seasonal"]
        return times, seasonals

    def outlook(self, slot: int, horizon: int) -> Outlook:
        """What the clock and the regressors say of an asset's next `horizon` ticks."""
        regressors, (times, seasonals) = self.model.regressors, self.coming_ticks(slot, horizon)
        _, shifts, scales = Outlook.plain(horizon)
        if regressors.terms:
            carried = regressors.ahead(self.regressor_memories[slot, :-2], horizon)
            shifts, scales = regressors.effects(self._coefficients[slot], regressors.design(times, carried))
        return Outlook(seasonals, shifts, scales)

    def mark_silent(self, now: float, least_seconds: float) -> Ints:
        """Flag assets that have been quiet that long, and for five of their usual gaps, in open hours.

        Gives their slots.
        """
        slots = self.occupied()
        heard, flags = self.latest["heard"][slots], self.latest["flags"][slots]
        allowed = np.maximum(least_seconds, _SILENT_GAPS * self.clocks["gap"][slots])
        quiet = (now - heard > allowed) & (flags & health.SILENT == 0) & (self.latest["count"][slots] > 0)
        slots, missed = slots[quiet], np.empty(quiet.sum())
        if len(slots):
            schedule.measure_silence(self.clocks, self.timetable, slots, heard[quiet], now, missed)
        silent = slots[missed > allowed[quiet]]
        self.latest["flags"][silent] |= health.SILENT
        return np.asarray(silent)
