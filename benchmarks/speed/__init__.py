"""The speed benchmark: each performance target beside its measurement on this machine."""
