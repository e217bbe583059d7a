"""Fault injection: add one fault to a working model, and check that the failure names it."""
