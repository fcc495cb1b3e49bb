"""Whether a point is optimal, infeasible or unbounded. Nothing else may say so."""
