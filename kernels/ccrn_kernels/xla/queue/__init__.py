"""The operations on a `QueueChain`: a queue, with a phase that decides how it is served.

From the top down, with each module importing only those below it:

    cycles          the finite chain of the phase in idle slots, and the results that follow from it
    busy_period     where a busy period ends and what it adds up to, by one of the next three
    tiers           on blocks of phases, each of which is solved by one of the next two
    falling         by logarithmic reduction, for any phases
    rising          entry by entry, if the phase never falls
    busy_slot       what they all start from, and the letters D, K, λ, G, Y and H
    series          linear systems, solved with no subtraction

Below `cycles`, the arrays are dense and are those of one chain.
"""
