"""The project's speed, stress and fault-injection benchmarks. They are not installed."""
