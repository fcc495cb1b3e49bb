"""From a Pyomo model to a `Problem`: the walk, the kernels and their derivatives."""
