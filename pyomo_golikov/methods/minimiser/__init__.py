"""Newton's method on problem (4), for any φ. It knows nothing of attempts or verdicts."""
