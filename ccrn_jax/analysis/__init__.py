"""What a given policy achieves."""
