"""The operations on a `QueueChain`. The arrays here are dense, and those of one chain."""
