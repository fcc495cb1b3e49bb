"""From a tape of terms to the values of the rows, the Jacobian and the Hessian."""
