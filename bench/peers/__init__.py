"""What a researcher would otherwise use or write."""
