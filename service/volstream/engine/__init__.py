"""The deterministic core: ticks and commands in, state out. It has no clock, storage or transport."""
