"""Results and policies, to and from files."""
