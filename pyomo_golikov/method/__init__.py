"""The method of Golikov and Evtushenko. Equation numbers are the paper's. No Pyomo in here."""
