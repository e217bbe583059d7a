"""Evaluation on whole arrays: CasADi's instructions as numpy calls, and sparse products."""
