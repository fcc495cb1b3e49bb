"""The search over integers. It is only imported for a model that has some."""
