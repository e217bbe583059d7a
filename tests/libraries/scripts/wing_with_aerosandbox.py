"""AeroSandbox: the wing of least drag that carries a glider, by its aerodynamic build-up."""

import aerosandbox as asb
import aerosandbox.numpy as np

opti = asb.Opti()
span = opti.variable(init_guess=10, lower_bound=4, upper_bound=18)
chord = opti.variable(init_guess=1, log_transform=True)
taper = opti.variable(init_guess=0.7, lower_bound=0.4, upper_bound=1)
alpha = opti.variable(init_guess=3, lower_bound=-2, upper_bound=8)
payload = opti.parameter(2000)

section = asb.Airfoil("naca2412")
root = asb.WingXSec(xyz_le=[0, 0, 0], chord=chord, airfoil=section)
tip = asb.WingXSec(xyz_le=[0, span / 2, 0], chord=chord * taper, airfoil=section)
wing = asb.Wing(xsecs=[root, tip], symmetric=True)
flight = asb.OperatingPoint(velocity=25, alpha=alpha)
forces = asb.AeroBuildup(asb.Airplane(wings=[wing]), flight, model_size="xxsmall").run()
weight = payload + 40 * wing.area() + 0.25 * span**3 / np.sqrt(chord)
opti.subject_to(forces["L"] / weight == 1)
opti.minimize(forces["D"] / 100)

solution = opti.solve(verbose=False)
print("answer", *(solution(value) for value in (span, chord, taper, alpha, forces["D"])))
