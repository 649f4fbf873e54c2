"""The best policy: one method a file, behind `optimize` and `region`."""
