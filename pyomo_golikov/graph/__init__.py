"""The graph of a model's expressions, the table of its operations, and the passes over both."""
