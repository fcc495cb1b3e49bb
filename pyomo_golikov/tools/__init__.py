"""What users do around a solve: Theorem 3, sensitivities, sweeps and plots."""
