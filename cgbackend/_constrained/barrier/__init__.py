"""The primal-dual barrier method: its steps, filter and restoration, and its penalised form."""
