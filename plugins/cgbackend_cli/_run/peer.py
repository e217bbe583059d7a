"""Ipopt's side of `cgbackend run --compare`, which does not modify the script's model."""

import math

from cgbackend.stand_in import IpoptCall
from cgbackend_bench.harness import last_line
from cgbackend_cli._run.casadi_ipopt import PeerAnswer, solve_in_casadi
from cgbackend_cli._run.journal import Ending


def solve_with_ipopt(call: IpoptCall) -> PeerAnswer:
    try:
        if call.inputs is not None:
            return solve_in_casadi(call.problem, call.options, call.interface, call.inputs)
        # Imported here, so that a script that uses only CasADi does not load Pyomo.
        from cgbackend_cli._run.pyomo_ipopt import solve_model

        return solve_model(call)
    except Exception as error:  # the script must continue if Ipopt rejects the problem
        return PeerAnswer(Ending("error", False, math.nan, 0.0, last_line(error)))
