"""Shares a job between the CPU and any GPUs, here called cards, so that a card only adds speed.

    team        hands out the work, and decides when a card is worth starting
    work_queue  which items are done, and which each device takes next
    driver      one card on one job: its batch size, its check and its faults
    process     the process in which a card that joins a job is driven
    card        which cards there are, and which of them the user chose
    job         what a computation must provide to run on a card
    tally       how much each device has done

docs/gpu.md describes all this for users.
"""
