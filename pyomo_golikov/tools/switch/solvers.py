"""This solver under the names of Ipopt and its variants."""

from __future__ import annotations

from typing import Any

from ...plugin.classic import GolikovSolver
from ...plugin.interfaces import HAS_NEW_STYLE


class Ipopt(GolikovSolver):
    _is_ipopt = True

    def __init__(self, options: Any = None, tee: bool = False, **keywords: Any) -> None:
        """Accept a `tee`, which Pyomo's class passes over, so that scripts have come to give it."""
        super().__init__(options, **keywords)


class IpoptWaterTAP(Ipopt):
    """WaterTAP's wrapper scales the rows with PyNumero's compiled library. We need no help."""

    _defaults = {"constr_viol_tol": 1e-8, "acceptable_constr_viol_tol": 1e-8}


class CyIpopt(Ipopt):
    """Pyomo's interface to it keeps the options in `config`."""

    def __init__(self, options: Any = None, **keywords: Any) -> None:
        super().__init__(options, **keywords)
        self.config.update({"load_solutions": True, "tee": False, "return_nlp": False})
        self.config.options = self.options

    def solve(self, model: Any, **keywords: Any) -> Any:
        self.options = self.config.options  # It may have been assigned as a whole.
        keywords = {name: self.config[name] for name in ("load_solutions", "tee")} | keywords
        wants_nlp = keywords.pop("return_nlp", self.config.return_nlp)
        results = super().solve(model, **keywords)
        if not wants_nlp:
            return results
        from pyomo.contrib.pynumero.interfaces.pyomo_nlp import PyomoNLP

        return results, PyomoNLP(model)


CLASSIC: dict[str, type] = {"ipopt": Ipopt, "ipopt_v2": Ipopt, "ipopt-watertap": IpoptWaterTAP}
NEW_STYLE: dict[str, type] = {}

if HAS_NEW_STYLE:
    from pyomo.contrib.solver.common.base import LegacySolverWrapper

    from ...plugin.new_style import Golikov

    class NewStyleIpopt(Golikov):
        _is_ipopt = True

    class IpoptV2(LegacySolverWrapper, NewStyleIpopt):
        pass

    CLASSIC["ipopt_v2"], NEW_STYLE["ipopt"] = IpoptV2, NewStyleIpopt
