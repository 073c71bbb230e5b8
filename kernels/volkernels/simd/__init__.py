"""Small primitives that let the hot loops compile to vector instructions."""
