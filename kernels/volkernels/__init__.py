"""The numerics of volstream: arrays in, arrays out. Only `jit` touches the outside world."""
