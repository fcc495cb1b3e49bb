"""The search for a global optimum. It is only imported for integers, or with the option `prove`."""
