"""The back end in pure JAX. It follows the same methods as the C++ one: see docs/kernel.md.

From the top down, with each module importing only those below it:

    operations      the way in: runs an operation on a batch of chains
    root_search     runs the walk of `smallest_root` on a batch
    checked         solves the quick way, and again the exact way where that cannot be trusted
    queue/          reduces a queue with a phase to a finite chain
    long_run        the quick and the exact way to a chain's long-run distribution
    forms           picks one of the three forms of GTH elimination:
                    `elimination`, `straight_line` or `panels`
    chains          the moves and rewards that an elimination reads

`derivatives`, `tiles`, `scans`, `extended` and `shapes` are tools for these.
"""
