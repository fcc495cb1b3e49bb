"""The door to the numerical wing. The Pyomo wing calls `solve`, and nothing else from here."""
