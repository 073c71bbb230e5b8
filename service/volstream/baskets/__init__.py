"""Baskets in the daemon: members' ticks aligned by event time, and the estimates that follow from them."""
