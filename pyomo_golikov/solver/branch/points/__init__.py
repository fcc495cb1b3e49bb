"""The heuristics, which find points and prove nothing."""
