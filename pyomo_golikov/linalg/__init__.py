"""Symmetric indefinite factorisations behind one small interface. Nothing here knows Pyomo."""
