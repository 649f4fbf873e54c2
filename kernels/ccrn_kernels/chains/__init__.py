"""What callers use: band chains, two-mode chains, queues, and decision processes on queues."""
