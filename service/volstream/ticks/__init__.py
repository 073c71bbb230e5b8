"""From the bytes of a record to validated ticks."""
