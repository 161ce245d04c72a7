"""The web pages on which a shop is run: thin shells over the sampler's and the admin object's calls."""
