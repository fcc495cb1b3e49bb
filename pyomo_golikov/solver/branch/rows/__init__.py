"""The linear rows that stand for nonlinear terms and for conditions. None cuts off a feasible point."""
