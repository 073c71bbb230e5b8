"""Monte Carlo likelihood by importance sampling on the latent path, and its maximisation."""
