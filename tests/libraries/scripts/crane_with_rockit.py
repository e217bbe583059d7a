"""rockit: move a crane's load in the least time and leave it at rest, solved and as a Function."""

import casadi
from rockit import FreeTime, MultipleShooting, Ocp

ocp = Ocp(T=FreeTime(5))
position, speed, angle, spin = (ocp.state() for _ in range(4))
push, distance = ocp.control(), ocp.parameter()
ocp.set_der(position, speed)
ocp.set_der(speed, push)
ocp.set_der(angle, spin)
ocp.set_der(spin, -(9.81 * casadi.sin(angle) + push * casadi.cos(angle)) / 2)
for state, end in ((position, distance), (speed, 0), (angle, 0), (spin, 0)):
    ocp.subject_to(ocp.at_t0(state) == 0)
    ocp.subject_to(ocp.at_tf(state) == end)
ocp.subject_to((push <= 1) >= -1)
ocp.add_objective(ocp.T + 0.1 * ocp.integral(push**2))
ocp.set_value(distance, 4)
ocp.method(MultipleShooting(N=30, intg="rk"))
ocp.solver("ipopt", {"print_time": False, "ipopt": {"print_level": 0, "max_iter": 300}})

solution = ocp.solve()
duration = ocp.to_function("duration", [ocp.value(distance)], [ocp.value(ocp.T)])
positions = solution.sample(position, grid="control")[1]
print("answer", solution.value(ocp.T), float(duration(5)), *positions)
