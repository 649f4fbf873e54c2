"""The system: a network, a policy, and what happens in one slot."""
