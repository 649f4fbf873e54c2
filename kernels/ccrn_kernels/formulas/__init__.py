"""Array formulas that both the chains and the xla back end need."""
