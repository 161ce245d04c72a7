"""Quality against fit time, for lensq and its peers: `python -m benchmarks.peers`."""
