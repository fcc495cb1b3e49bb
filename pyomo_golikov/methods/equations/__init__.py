"""Square models. With as many equalities as variables, problem (4) is the equations themselves."""
