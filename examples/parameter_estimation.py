"""Estimate the rate constants of the reactions A -> B -> C from measured concentrations.

The differential equations are discretised by pyomo.dae and become equality constraints. The
measurements are simulated from known constants, so that the estimates and their standard errors
can be judged.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import cgbackend_pyomo

K1, K2 = 1.2, 0.4
times = np.linspace(0, 6, 25)
exact_a = np.exp(-K1 * times)
exact_b = K1 / (K2 - K1) * (np.exp(-K1 * times) - np.exp(-K2 * times))
noise = np.random.default_rng(0).normal(scale=0.01, size=(2, times.size))
measurements = list(zip(times.tolist(), exact_a + noise[0], exact_b + noise[1], strict=True))

m = pyo.ConcreteModel()
m.t = ContinuousSet(initialize=times.tolist())
m.k1 = pyo.Var(bounds=(0, 10), initialize=0.5)
m.k2 = pyo.Var(bounds=(0, 10), initialize=0.5)
m.a = pyo.Var(m.t, initialize=0.5)
m.b = pyo.Var(m.t, initialize=0.5)
m.da = DerivativeVar(m.a)
m.db = DerivativeVar(m.b)
m.a_balance = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -m.k1 * m.a[t])
m.b_balance = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.k1 * m.a[t] - m.k2 * m.b[t])
m.a[0].fix(1)
m.b[0].fix(0)
m.error = pyo.Objective(expr=sum((m.a[t] - a) ** 2 + (m.b[t] - b) ** 2 for t, a, b in measurements))
pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=times.size - 1, ncp=3)

results = pyo.SolverFactory("ntt_prp").solve(m)  # was: SolverFactory("ipopt")
pyo.assert_optimal_termination(results)

variance = pyo.value(m.error) / (noise.size - 2)
covariance = 2 * variance * cgbackend_pyomo.inverse_reduced_hessian(m, [m.k1, m.k2])
for k, true, error in zip((m.k1, m.k2), (K1, K2), np.sqrt(covariance.diagonal()), strict=True):
    print(f"{k.name} = {k.value:.3f}, standard error {error:.3f} (true {true})")
print(f"root-mean-square residual {np.sqrt(pyo.value(m.error) / noise.size):.4f} (noise 0.01)")
