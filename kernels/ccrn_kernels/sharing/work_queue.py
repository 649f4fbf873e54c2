"""Which items are done, and which each device takes next.

    0                  front                back                       count
    | done by the CPU  | free               | claimed by cards         |

The CPU takes items from the front, and cards claim them from the back, so the faster does more. The
CPU does not stop where they meet. It goes on through the claimed items, and skips only those that a
card has finished. So the work ends in good time whether a card is slow, has failed, or hangs.
"""

import bisect


class WorkQueue:
    """The items 0 to `count - 1`. The caller must keep two threads from using it at once.

    Attributes:
        left: how many items the CPU has not taken, and no card has finished.
    """

    def __init__(self, count: int) -> None:
        self.left = count
        self._count = count
        self._front = 0
        self._back = count
        self._finished: list[tuple[int, int]] = []  # the start and stop of each claim, in order

    @property
    def free(self) -> int:
        """How many items nobody has taken or claimed."""
        return max(self._back - self._front, 0)

    def claim(self, most: int) -> slice:
        """The last free items, for a card. There must be some."""
        stop = self._back
        self._back = max(stop - most, self._front)
        return slice(self._back, stop)

    def finish(self, claim: slice) -> int:
        """Notes that a card has done its claim. Returns how many items that spares the CPU."""
        start = max(claim.start, self._front)
        if start >= claim.stop:
            return 0
        bisect.insort(self._finished, (start, claim.stop))
        self.left -= claim.stop - start
        return claim.stop - start

    def take(self, most: int) -> slice:
        """The first items that are left, for the CPU. There must be some."""
        while self._finished and self._finished[0][0] == self._front:
            _, self._front = self._finished.pop(0)
        next_finished = self._finished[0][0] if self._finished else self._count
        start = self._front
        self._front = min(start + most, next_finished)
        self.left -= self._front - start
        return slice(start, self._front)
