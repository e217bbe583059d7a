"""The evidence for a status: the test of success, unbounded rays and saddles."""
