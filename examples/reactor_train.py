"""Choose how many stirred tanks to build in series, and their volumes. It needs IDAES.

Each stage is either one of IDAES's tanks or a bypass. The units stand in the disjuncts as they are, and
their Vars have no bounds from which a big M could be found.
"""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.util.initialization import propagate_state
from idaes.models.properties.examples import saponification_reactions, saponification_thermo
from idaes.models.unit_models import CSTR, Feed, StateJunction
from pyomo.gdp import Disjunct, Disjunction
from pyomo.network import Arc

import pyomo_golikov

FEED = {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 1e-3, "Ethanol": 1e-3}


def build(stages):
    m = pyo.ConcreteModel()
    fs = m.fs = FlowsheetBlock(dynamic=False)
    fs.fluid = saponification_thermo.SaponificationParameterBlock()
    fs.reactions = saponification_reactions.SaponificationReactionParameterBlock(
        property_package=fs.fluid
    )
    fs.feed = Feed(property_package=fs.fluid)
    fs.feed.flow_vol.fix(1e-3)
    fs.feed.temperature.fix(303.15)
    fs.feed.pressure.fix(101325)
    for name, amount in FEED.items():
        fs.feed.conc_mol_comp[0, name].fix(amount)

    places = range(stages)
    fs.pipe = StateJunction(places, property_package=fs.fluid)  # One follows each stage.
    fs.price = pyo.Var(places, within=pyo.NonNegativeReals)
    fs.built, fs.bypassed = Disjunct(places), Disjunct(places)
    for k in places:
        built, bypassed = fs.built[k], fs.bypassed[k]
        before, after = (fs.pipe[k - 1] if k else fs.feed).outlet, fs.pipe[k].inlet
        built.tank = CSTR(
            property_package=fs.fluid, reaction_package=fs.reactions, has_heat_of_reaction=True
        )
        built.inflow = Arc(source=before, destination=built.tank.inlet)
        built.outflow = Arc(source=built.tank.outlet, destination=after)
        built.costs = pyo.Constraint(expr=fs.price[k] == 2 + 200 * built.tank.volume[0] ** 0.7)
        bypassed.straight = Arc(source=before, destination=after)
    fs.stage = Disjunction(places, rule=lambda fs, k: [fs.built[k], fs.bypassed[k]])
    fs.in_order = pyo.LogicalConstraint(
        places[1:],
        rule=lambda fs, k: fs.built[k].indicator_var.implies(fs.built[k - 1].indicator_var),
    )
    fs.purity = pyo.Constraint(
        expr=fs.pipe[stages - 1].outlet.conc_mol_comp[0, "EthylAcetate"] <= 2
    )
    m.cost = pyo.Objective(expr=sum(fs.price.values()))
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)

    with pyomo_golikov.as_ipopt():  # Each tank is initialised as if all were built.
        for built in fs.built.values():
            built.tank.volume.fix(2e-3)
            propagate_state(built.inflow)
            built.tank.initialize(outlvl=40)
            propagate_state(built.outflow)
            built.tank.volume.unfix()
            built.tank.volume[0].bounds = 1e-5, 1
    return m


if __name__ == "__main__":
    m = build(6)
    print(pyo.SolverFactory("golikov").solve(m).solver.message)
    tanks = [built.tank for built in m.fs.built.values() if built.indicator_var.value]
    litres = ", ".join(f"{1000 * tank.volume[0].value:.2f}" for tank in tanks)
    print(f"{len(tanks)} tanks of {litres} litres: cost {m.cost():.3f}")
