"""What the sampler and the monitor both serve with: an event loop, threads for blocking work, and HTTP."""
