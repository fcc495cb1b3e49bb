"""From shapes of terms to values, the Jacobian and the Hessian."""
