"""Real servers and real lensq processes, for the tests, the benchmarks and the soak. Not in the wheel."""
