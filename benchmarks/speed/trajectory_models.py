"""Trajectories through CasADi's Opti: nonconvex ones from poor starts, and two control loops."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

#: The state's derivative, from the state and the control.
Rates = Callable[[Any, Any], Any]
_GRAVITY = 9.81


def _runge_kutta(rates: Rates, states: int, controls: int) -> Any:
    """Return the Function (x, u, h) -> the state one step of length h later."""
    x, u, h = ca.SX.sym("x", states), ca.SX.sym("u", controls), ca.SX.sym("h")
    k1 = rates(x, u)
    k2 = rates(x + h / 2 * k1, u)
    k3 = rates(x + h / 2 * k2, u)
    k4 = rates(x + h * k3, u)
    return ca.Function("step", [x, u, h], [x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)])


def _double_pendulum(x: Any, u: Any) -> Any:
    """Two unit masses on unit rods, with a torque at each joint. Angles are from straight down."""
    a, b, da, db = ca.vertsplit(x)
    c, s = ca.cos(a - b), ca.sin(a - b)
    upper = u[0] - u[1] - s * db**2 - 2 * _GRAVITY * ca.sin(a)
    lower = u[1] + s * da**2 - _GRAVITY * ca.sin(b)
    return ca.vertcat(
        da, db, (upper - c * lower) / (2 - c**2), (2 * lower - c * upper) / (2 - c**2)
    )


def _cart_pole(x: Any, u: Any) -> Any:
    """A cart of mass 1 with a mass of 0.3 on a rod of 0.5. The angle is from straight up."""
    _, angle, speed, spin = ca.vertsplit(x)
    c, s = ca.cos(angle), ca.sin(angle)
    push = (u + 0.3 * s * (0.5 * spin**2 - _GRAVITY * c)) / (1 + 0.3 * s**2)
    return ca.vertcat(speed, spin, push, (_GRAVITY * s - c * push) / 0.5)


def _car(x: Any, u: Any) -> Any:
    """Position, heading and speed, from the acceleration and the steering angle."""
    return ca.vertcat(x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[3] * ca.tan(u[1]) / 2.5, u[0])


def _spacecraft(x: Any, u: Any) -> Any:
    """Radius, and radial and tangential speed, under a weak thrust in the direction u."""
    r, out, round_ = ca.vertsplit(x)
    return ca.vertcat(out, round_**2 / r - 1 / r**2 + 0.15 * u[0], -out * round_ / r + 0.15 * u[1])


def _quadrotor(x: Any, u: Any) -> Any:
    """Position, velocity, Euler angles and body rates, from four thrusts less those of hovering."""
    roll, pitch, yaw, p, q, r = ca.vertsplit(x[6:])
    sr, cr, sp, cp, sy, cy = (f(a) for a in (roll, pitch, yaw) for f in (ca.sin, ca.cos))
    up = ca.vertcat(cr * sp * cy + sr * sy, cr * sp * sy - sr * cy, cr * cp)
    turning = q * sr + r * cr
    return ca.vertcat(
        x[3:6],
        (_GRAVITY + ca.sum1(u)) * up - ca.DM([0, 0, _GRAVITY]),
        *(p + turning * sp / cp, q * cr - r * sr, turning / cp),
        *(10 * (u[1] - u[3]) - q * r, 10 * (u[2] - u[0]) + p * r, u[0] - u[1] + u[2] - u[3]),
    )


def _shooting(
    opti: Any, rates: Rates, start: list[float], controls: int, steps: int, duration: Any
) -> tuple[Any, Any]:
    """Return the states and controls of multiple shooting. Every state begins as `start`."""
    x, u = opti.variable(len(start), steps + 1), opti.variable(controls, steps)
    step = _runge_kutta(rates, len(start), controls).map(steps)
    opti.subject_to(x[:, 0] == start)
    opti.subject_to(x[:, 1:] == step(x[:, :-1], u, duration / steps))
    opti.set_initial(x, ca.repmat(ca.DM(start), 1, steps + 1))
    return x, u


def double_pendulum(steps: int = 80) -> Any:
    """Swing it up from hanging, with torques too weak to lift it directly."""
    opti = ca.Opti()
    x, u = _shooting(opti, _double_pendulum, [0, 0, 0, 0], 2, steps, 4.0)
    opti.subject_to(x[:, -1] == [np.pi, np.pi, 0, 0])
    opti.subject_to(opti.bounded(-10, ca.vec(u), 10))
    opti.minimize(4 / steps * ca.sumsqr(u))
    return opti


def cart_pole(steps: int = 80) -> Any:
    """Swing the pole up from hanging, on a short rail."""
    opti = ca.Opti()
    x, u = _shooting(opti, _cart_pole, [0, np.pi, 0, 0], 1, steps, 3.0)
    opti.subject_to(x[:, -1] == 0)
    opti.subject_to(opti.bounded(-8, u, 8))
    opti.subject_to(opti.bounded(-0.8, x[0, :], 0.8))
    opti.minimize(3 / steps * ca.sumsqr(u))
    return opti


def slalom(steps: int = 80) -> Any:
    """Drive past three discs in the least time, from a guess that goes through them."""
    opti = ca.Opti()
    duration = opti.variable()
    x, u = _shooting(opti, _car, [0, 0, 0, 0], 2, steps, duration)
    opti.subject_to(x[:, -1] == [40, 0, 0, 0])
    opti.subject_to(opti.bounded(-3, u[0, :], 3))
    opti.subject_to(opti.bounded(-0.5, u[1, :], 0.5))
    opti.subject_to(duration >= 1)
    for east, north in ((10, 1), (20, -1), (30, 1)):
        opti.subject_to((x[0, :] - east) ** 2 + (x[1, :] - north) ** 2 >= 2.5**2)
    opti.minimize(duration + ca.sumsqr(u[1, :]) / steps)
    opti.set_initial(duration, 10)
    opti.set_initial(x[0, :], np.linspace(0, 40, steps + 1))
    opti.set_initial(x[3, :], 4)
    return opti


def parking(steps: int = 60) -> Any:
    """Move a car sideways and turn it round, from a guess with no speed, where it cannot steer."""
    opti = ca.Opti()
    x, u = _shooting(opti, _car, [0, 0, 0, 0], 2, steps, 15.0)
    opti.subject_to(x[:, -1] == [1, 4, np.pi, 0])
    opti.subject_to(opti.bounded(-2, u[0, :], 2))
    opti.subject_to(opti.bounded(-0.6, u[1, :], 0.6))
    opti.minimize(15 / steps * ca.sumsqr(u))
    opti.set_initial(u, 0.1)
    return opti


def orbit(steps: int = 100) -> Any:
    """Reach the highest circular orbit, with a thrust whose direction lies on the unit circle."""
    opti = ca.Opti()
    x, u = _shooting(opti, _spacecraft, [1, 0, 1], 2, steps, 6.0)
    opti.subject_to(ca.sum1(u**2) == 1)
    opti.subject_to(x[0, :] >= 0.5)
    opti.subject_to([x[1, -1] == 0, x[2, -1] ** 2 * x[0, -1] == 1])
    opti.minimize(-x[0, -1])
    opti.set_initial(u, 0.7)
    return opti


TRAJECTORIES = {f.__name__: f for f in (double_pendulum, cart_pole, slalom, parking, orbit)}


class Plant(NamedTuple):
    """A system that model predictive control is to bring to rest at 0."""

    rates: Rates
    start: list[float]
    controls: int
    most_control: float
    intervals: int
    period: float = 0.05

    def step(self) -> Any:
        return _runge_kutta(self.rates, len(self.start), self.controls)


PLANTS = {
    "cart_pole": Plant(_cart_pole, [0.5, 0.4, 0, 0], 1, 8.0, 20),
    "quadrotor": Plant(_quadrotor, [1, -1, 0.5, 0, 0, 0, 0.2, -0.2, 0.5, 0, 0, 0], 4, 2.0, 30),
}


def horizon(plant: Plant) -> dict[str, Any]:
    """Return nlpsol's problem, whose parameter is the present state.

    Variables and rows go stage by stage, which is the order that fatrop needs.
    """
    step, now = plant.step(), ca.SX.sym("now", len(plant.start))
    x = [ca.SX.sym(f"x{k}", now.numel()) for k in range(plant.intervals + 1)]
    u = [ca.SX.sym(f"u{k}", plant.controls) for k in range(plant.intervals)]
    gaps = [x[k + 1] - step(x[k], u[k], plant.period) for k in range(plant.intervals)]
    return {
        "x": ca.vertcat(*map(ca.vertcat, x[:-1], u, strict=True), x[-1]),
        "p": now,
        "f": ca.sumsqr(ca.vertcat(*x)) + 10 * ca.sumsqr(x[-1]) + 0.1 * ca.sumsqr(ca.vertcat(*u)),
        "g": ca.vertcat(gaps[0], x[0] - now, *gaps[1:]),
    }
