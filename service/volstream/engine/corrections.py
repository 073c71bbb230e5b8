"""What an asset keeps so that ticks can be taken back: its last one, or with `corrections` its window."""

import bisect
from dataclasses import dataclass, field

import cramjam
import msgspec
from msgspec import Struct

from volstream.engine.inputs import Tick
from volstream.engine.verdicts import Suspect

SEGMENT_TICKS = 250
_decode_ticks = msgspec.msgpack.Decoder(list[Tick]).decode


class Position(Struct, frozen=True, array_like=True, gc=False):
    """The time and the price of an asset's last tick, and the usual nanoseconds between two."""

    time: int | None
    price: float | None
    usual_gap: int


class Checkpoint(Struct, frozen=True, array_like=True):
    """An asset between two ticks, without its history."""

    position: Position
    epoch: int
    """The asset's own at the time. If that has moved on, the filter's rows no longer hold."""
    suspects: tuple[Suspect, ...]
    rows: bytes


class LastTick(Struct, frozen=True, array_like=True):
    """A tick that may have to be taken back, and the asset as it was before."""

    tick: Tick
    is_leap: bool
    """Whether its time lay so far ahead that it may be wrong."""
    before: Checkpoint


class Segment(Struct, frozen=True, array_like=True):
    """Consecutive ticks as they came, and the asset as it was before the first."""

    first: int
    """That tick's number, from 0."""
    before: Checkpoint
    packed: bytes = b""
    """Empty while the segment is the last."""

    def ticks(self) -> list[Tick]:
        """Of a segment that is packed."""
        return _decode_ticks(bytes(cramjam.lz4.decompress_block(self.packed)))

    def holding(self, ticks: list[Tick]) -> "Segment":
        """The same, with these ticks packed."""
        packed = cramjam.lz4.compress_block(msgspec.msgpack.encode(ticks), store_size=True)
        return Segment(self.first, self.before, bytes(packed))


@dataclass(slots=True)
class KeptTicks:
    """An asset's recent ticks as they came, in order of time, with a checkpoint at every 250th."""

    segments: list[Segment] = field(default_factory=list)
    tail: list[Tick] = field(default_factory=list)
    """The ticks of the last segment. While corrections wait to be applied, it can be any length."""

    @property
    def end(self) -> int:
        """The number of the next tick."""
        return self.segments[-1].first + len(self.tail)

    def needs_segment(self) -> bool:
        """Whether the next tick begins one."""
        return not self.segments or (bool(self.tail) and self.end % SEGMENT_TICKS == 0)

    def begin_segment(self, first: int, before: Checkpoint, window: int) -> None:
        """It keeps one segment from before the window, in which a filter that starts again can settle."""
        if self.segments:
            self.segments[-1], self.tail = self.segments[-1].holding(self.tail), []
        self.segments.append(Segment(first, before))
        while len(self.segments) > 2 and self.segments[2].first <= first - window:
            del self.segments[0]

    def widen_tail(self) -> bool:
        """Join the segment before the last to it. Gives False if there is none."""
        if len(self.segments) < 2:
            return False
        self.segments.pop()
        self.tail[:0] = self.segments[-1].ticks()
        self.segments[-1] = Segment(self.segments[-1].first, self.segments[-1].before)
        return True

    def find(self, time: int) -> tuple[int, Tick | None] | None:
        """The number that a tick with this time has or would have, and the tick. None if it is too old."""
        for segment in reversed(self.segments):
            start = segment.before.position.time
            if start is None or time > start:
                ticks = segment.ticks() if segment.packed else self.tail
                index = bisect.bisect_left(ticks, time, key=lambda tick: tick.time or 0)
                is_there = index < len(ticks) and ticks[index].time == time
                return segment.first + index, ticks[index] if is_there else None
        return None

    def put(self, number: int, tick: Tick, *, replaces: bool) -> None:
        """Insert or replace a tick. The tail then reaches back to it."""
        while number < self.segments[-1].first:
            self.widen_tail()
        index = number - self.segments[-1].first
        self.tail[index : index + replaces] = [tick]

    def amend(self, number: int, tick: Tick) -> None:
        """Replace a tick where it is."""
        place = bisect.bisect_right(self.segments, number, key=lambda segment: segment.first) - 1
        segment = self.segments[place]
        ticks = segment.ticks() if segment.packed else self.tail
        ticks[number - segment.first] = tick
        if segment.packed:
            self.segments[place] = segment.holding(ticks)
