"""How work is run, whatever it is: arrays, precision, devices, chunks, threads and forks."""
