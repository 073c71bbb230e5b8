"""Keeping parameters up to date: when an asset is due, whose turn it is, the fit, and its adoption."""
