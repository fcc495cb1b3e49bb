"""States disjunctions, logic, tables and ordered sets by binaries, and checks a point against them."""
