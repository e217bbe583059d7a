"""do-mpc: hold the level of the second of two draining tanks, in a closed loop."""

import casadi
import do_mpc
import numpy as np

model = do_mpc.model.Model("continuous")
upper, lower = model.set_variable("_x", "upper"), model.set_variable("_x", "lower")
inflow = model.set_variable("_u", "inflow")
model.set_rhs("upper", inflow - 0.6 * casadi.sqrt(upper))
model.set_rhs("lower", 0.6 * casadi.sqrt(upper) - 0.5 * casadi.sqrt(lower))
model.setup()

mpc = do_mpc.controller.MPC(model)
mpc.set_param(n_horizon=20, t_step=0.5, store_full_solution=True)
mpc.settings.supress_ipopt_output()
mpc.set_objective(mterm=(lower - 2) ** 2, lterm=(lower - 2) ** 2)
mpc.set_rterm(inflow=0.1)
mpc.bounds["lower", "_u", "inflow"], mpc.bounds["upper", "_u", "inflow"] = 0, 1.2
mpc.bounds["lower", "_x", "upper"] = mpc.bounds["lower", "_x", "lower"] = 0.01
mpc.bounds["upper", "_x", "upper"] = 2.2
mpc.setup()

plant = do_mpc.simulator.Simulator(model)
plant.set_param(t_step=0.5)
plant.setup()
state = mpc.x0 = plant.x0 = np.array([0.5, 0.3])
mpc.set_initial_guess()
for _ in range(20):
    state = plant.make_step(mpc.make_step(state))
    assert mpc.solver_stats["success"]
print("answer", *mpc.data["_u"].ravel(), *state.ravel())
