"""A user's own system, whose table of moves is found by playing its slot.

system.py          the class that users derive from
now.py             what their slot calls, and one path through its chances
exploring.py       plays every path from every state
mistakes.py        says what went wrong, in which state and on which line
listing.py         what that finds, as plain data
explored.py        the listing as the analyses see it
orders.py          numbers its states so that the band is narrow
phase_order.py     lays them out as the phases of the primary queue
end_components.py  the sets of states in which a long backlog can stay
"""
