"""The row of one asset's clock. A row of zeros is a clock that has seen nothing."""

import numpy as np

MINUTE, HOUR, DAY, WEEK = 60.0, 3600.0, 86_400.0, 604_800.0
YEAR = 365.25 * DAY
LONGEST_BAR = 4 * HOUR
"""Ticks further apart than this have no daily pattern, and their breaks no size of their own."""
NIGHT = 4 * HOUR
"""A break this long ends a trading day."""
BREAKS = 16
SLOT = 5 * MINUTE
DAY_SLOTS, EDGE_SLOTS = 288, 10
SLOTS = DAY_SLOTS + 2 * EDGE_SLOTS
"""One for each five minutes of the day, then one for each of a trading day's first and last minutes."""

CLOCK = np.dtype(
    [
        ("ticks", "<i8"),  # that came with a time
        ("first_time", "<f8"),
        ("last_time", "<f8"),
        ("opened_at", "<f8"),  # the first tick after the latest night
        ("next_time", "<f8"),  # when the next tick is expected, and the size due then
        ("next_size", "<f8"),
        ("shift", "<f8"),  # local time is UTC, plus the zone's offset, plus this
        ("weekdays", "<i8"),  # a bit for each that has had a tick, from Monday on
        ("periods_per_year", "<f8"),
        ("yearly_size", "<f8"),  # of a whole year's return; 0 until it is known
        # The pace.
        ("gap", "<f8"),
        ("regularity", "<f8"),  # the recent share of gaps that were the usual one
        ("log_bar_size", "<f8"),  # of a tick at today's pace, over one at the first
        ("other_gap", "<f8"),  # a candidate for the usual gap, and how often it has come since that last did
        ("other_gaps", "<i8"),
        ("odd_gaps", "<i8"),  # in a row above the usual one, or if negative, below it
        # The pattern.
        ("level", "<f8"),  # mean of |return| / size, over about a day and over a few ticks
        ("recent_level", "<f8"),
        ("returns", "<i8"),
        ("spread", "<f8"),  # mean square of |return| / size over the recent level: pi / 2 for a normal law
        ("slot", "<i8"),  # the one that is being filled, the sum of |return| / level in it, and their number
        ("slot_sum", "<f8"),
        ("slot_ticks", "<i8"),
        ("slots_filled", "<i8"),
        ("slot_mean", "<f8"),  # over all slots
        ("contrast", "<f8"),  # how much of the slots' spread is more than noise, from 0 to 1
        ("mean_square", "<f8"),  # of the pattern
        ("ahead", "<f8"),  # the evidence that the pattern has come an hour earlier, or later
        ("behind", "<f8"),
        # The calendar's breaks, short and long: the ticks on either side, less the calendar's times.
        ("close_lag", "<f8", 2),
        ("open_lag", "<f8", 2),
        ("seen_close_lag", "<f8", 2),
        ("seen_open_lag", "<f8", 2),
        ("calendar_kept", "<i8", 2),  # 0 until a break is seen; below 0 while the feed trades through them
        # The learned breaks.
        ("breaks", "<i8"),
        ("closes", "<f8", BREAKS),  # the local time of day of the last tick before each
        ("length", "<f8", BREAKS),  # in local time, from that tick to the next
        ("squares", "<f4", BREAKS),  # the sum of (return / level)^2 over it, and their number
        ("samples", "<f4", BREAKS),
        ("slot_size", "<f4", SLOTS),  # mean of |return| / level
        ("votes", "i1", (BREAKS, 7)),  # that it comes on each weekday
        ("streak", "i1", BREAKS),  # that it comes every day
        ("wider", "i1", BREAKS),  # times in a row that it was longer than noted
        ("misses", "i1", BREAKS),  # times in a row that it was sure to come, and did not
        ("slot_days", "u1", SLOTS),
    ],
    align=True,
)
