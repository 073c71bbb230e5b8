"""Particle filters, and the loop that runs them over many assets."""
