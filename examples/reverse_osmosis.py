"""A WaterTAP flowsheet without Ipopt: a pump and a membrane. Needs `pip install watertap`."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.util.initialization import propagate_state
from idaes.core.util.scaling import calculate_scaling_factors, set_scaling_factor
from pyomo.network import Arc
from watertap.core.solvers import get_solver
from watertap.property_models.NaCl_prop_pack import NaClParameterBlock
from watertap.unit_models.pressure_changer import Pump
from watertap.unit_models.reverse_osmosis_0D import (
    ConcentrationPolarizationType,
    MassTransferCoefficient,
    ReverseOsmosis0D,
)

import pyomo_golikov

pyomo_golikov.as_ipopt().start()  # the one line: the rest is as it would be with Ipopt

model = pyo.ConcreteModel()
model.fs = fs = FlowsheetBlock(dynamic=False)
fs.brine = NaClParameterBlock()
fs.pump = Pump(property_package=fs.brine)
fs.membrane = ReverseOsmosis0D(
    property_package=fs.brine,
    concentration_polarization_type=ConcentrationPolarizationType.none,
    mass_transfer_coefficient=MassTransferCoefficient.none,
)
fs.pipe = Arc(source=fs.pump.outlet, destination=fs.membrane.inlet)
pyo.TransformationFactory("network.expand_arcs").apply_to(model)

for component, flow in ("H2O", 0.965), ("NaCl", 0.035):  # kg/s of sea water
    fs.pump.inlet.flow_mass_phase_comp[0, "Liq", component].fix(flow)
    fs.brine.set_default_scaling("flow_mass_phase_comp", 1 / flow, index=("Liq", component))
fs.pump.inlet.temperature.fix(298.15)
fs.pump.inlet.pressure.fix(101325)
fs.pump.efficiency_pump.fix(0.8)
fs.pump.outlet.pressure.fix(60e5)
fs.membrane.A_comp.fix(4.2e-12)
fs.membrane.B_comp.fix(3.5e-8)
fs.membrane.area.fix(30)
fs.membrane.permeate.pressure.fix(101325)
set_scaling_factor(fs.pump.control_volume.work, 1e-3)
set_scaling_factor(fs.membrane.area, 1e-2)
calculate_scaling_factors(model)

fs.pump.initialize()
propagate_state(fs.pipe)
fs.membrane.initialize()

# Recover half of the water at the least cost of power and membrane.
pressure, area = fs.pump.outlet.pressure[0], fs.membrane.area
pressure.unfix()
area.unfix()
fs.membrane.recovery_vol_phase[0, "Liq"].fix(0.5)
fs.cost = pyo.Objective(expr=0.6 * fs.pump.work_mechanical[0] + 20 * area)  # $ a year
pyo.assert_optimal_termination(get_solver().solve(model))
print(f"{pressure.value / 1e5:.1f} bar, {area.value:.1f} m2, {fs.cost():.0f} $ a year")
