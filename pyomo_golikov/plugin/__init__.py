"""What Pyomo sees: the two solver classes over one core, their options and their results."""
