"""WaterTAP: its own reverse-osmosis flowsheet, simulated and then optimised."""

import pyomo.environ as pyo
from watertap.flowsheets.RO_with_energy_recovery import RO_with_energy_recovery as flowsheet

for device in (flowsheet.ERDtype.pressure_exchanger, flowsheet.ERDtype.pump_as_turbine):
    plant = flowsheet.main(device).fs
    found = plant.costing.LCOW, plant.RO.area, plant.P1.outlet.pressure[0]
    print("answer", *map(pyo.value, found))
