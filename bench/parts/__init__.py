"""Each module measures one thing, and prints its tables from `run`."""
