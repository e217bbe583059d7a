"""The solver that CasADi's users see: `nlpsol`, Opti, their options, stats and derivatives."""
