"""The `golikov` command: AMPL's solver protocol, NL file in and SOL file out."""
