"""What people look at: tables, plots and the paper's figures."""
