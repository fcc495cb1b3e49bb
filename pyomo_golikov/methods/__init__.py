"""The engines. Each takes a problem and a start, and proposes a result."""
