"""The posterior of the parameters and the volatility path."""
