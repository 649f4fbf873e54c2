"""Tables, files and plots."""
