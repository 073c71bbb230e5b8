"""The common volatility factor of a basket."""
