"""IDAES: initialise a flash of benzene and toluene, then find the heat that boils half of it."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.solvers import get_solver
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.unit_models import Flash

m = pyo.ConcreteModel()
m.fs = FlowsheetBlock(dynamic=False)
m.fs.properties = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
m.fs.flash = flash = Flash(property_package=m.fs.properties)
flash.inlet.flow_mol.fix(1)
flash.inlet.temperature.fix(368)
flash.inlet.pressure.fix(101325)
flash.inlet.mole_frac_comp[0, :].fix(0.5)
flash.heat_duty.fix(0)
flash.deltaP.fix(0)
flash.default_initializer(solver_options={"linear_solver": "mumps"}).initialize(flash)  # ipopt_v2

flash.heat_duty.unfix()
m.miss = pyo.Objective(expr=(flash.vap_outlet.flow_mol[0] - 0.5) ** 2)
pyo.assert_optimal_termination(get_solver(solver_options={"tol": 1e-9}).solve(m))
vapour = flash.vap_outlet
found = flash.heat_duty[0], vapour.temperature[0], vapour.mole_frac_comp[0, "benzene"]
print("answer", *map(pyo.value, found))
