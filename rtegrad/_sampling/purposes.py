"""Labels that keep the random numbers of different jobs independent under one seed."""

RUN, DATA, NOISE, REFERENCE, CONVERGENCE, ITERATION, CHOICE = range(7)
