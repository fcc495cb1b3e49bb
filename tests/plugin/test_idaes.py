"""Real IDAES models: from their default values, and after IDAES's own initialisation."""

import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.unit_models import Flash, Heater, Mixer, Separator
from idaes.models.unit_models.mixer import MomentumMixingType
from models import solve
from pyomo.network import Arc, SequentialDecomposition

from pyomo_golikov import as_ipopt


def flowsheet():
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.btx = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
    return m, m.fs


def feed(port, temperature):
    port.flow_mol.fix(1)
    port.temperature.fix(temperature)
    port.pressure.fix(101325)
    port.mole_frac_comp.fix(0.5)


def heater():
    m, fs = flowsheet()
    fs.unit = Heater(property_package=fs.btx)
    feed(fs.unit.inlet, 330)
    fs.unit.heat_duty.fix(2e4)
    return m, lambda: fs.unit.initialize(solver="golikov"), [fs.unit.outlet.temperature[0]]


def flash():
    m, fs = flowsheet()
    fs.unit = Flash(property_package=fs.btx)
    feed(fs.unit.inlet, 368)
    fs.unit.heat_duty.fix(0)
    fs.unit.deltaP.fix(0)
    watched = [fs.unit.vap_outlet.flow_mol[0], fs.unit.vap_outlet.mole_frac_comp[0, "benzene"]]
    return m, lambda: fs.unit.initialize(solver="golikov"), watched


def recycle():
    m, fs = flowsheet()
    fs.mix = Mixer(property_package=fs.btx, momentum_mixing_type=MomentumMixingType.none)
    fs.heat, fs.split = Heater(property_package=fs.btx), Separator(property_package=fs.btx)
    fs.a = Arc(source=fs.mix.outlet, destination=fs.heat.inlet)
    fs.b = Arc(source=fs.heat.outlet, destination=fs.split.inlet)
    fs.back = Arc(source=fs.split.outlet_2, destination=fs.mix.inlet_2)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    feed(fs.mix.inlet_1, 330)
    fs.mix.outlet.pressure.fix(101325)
    fs.heat.heat_duty.fix(2e4)
    fs.split.split_fraction[0, "outlet_2"].fix(0.3)

    def initialise():
        order = SequentialDecomposition(tear_set=[fs.back], iterLim=2)
        fractions = {(0, "benzene"): 0.5, (0, "toluene"): 0.5}
        guess = {"flow_mol": {0: 0.4}, "temperature": {0: 365}, "pressure": {0: 101325}}
        order.set_guesses_for(fs.mix.inlet_2, guess | {"mole_frac_comp": fractions})
        order.run(m, lambda unit: unit.initialize(solver="golikov"))

    return m, initialise, [fs.split.outlet_2.flow_mol[0], fs.split.outlet_1.temperature[0]]


@pytest.mark.parametrize("build", [heater, flash, recycle])
def test_default_values_reach_the_initialised_answer(build):
    m, initialise, expected = build()
    with as_ipopt():
        initialise()
    solve(m)
    m, _, found = build()
    solve(m)
    assert [v() for v in found] == pytest.approx([v() for v in expected], rel=1e-5)
    if build is flash:  # the figures of IDAES's flash tutorial
        assert [v() for v in found] == pytest.approx([0.3961, 0.6340], abs=1e-3)
    if build is recycle:
        assert found[0].value == pytest.approx(0.3 / 0.7)
