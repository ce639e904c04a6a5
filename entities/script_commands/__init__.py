"""Checks what a user's script asks for, and carries it out for a batch of replicates.

The objects that scripts use (see `limanda.entities.scripting`) call two kinds of function here, through a
`ReplicateContext`. A *read* takes the `Simulation` and gives an array by replicate, of which each script sees
its own row. A *command* changes the `Simulation`. Commands with the same function and shared arguments are
carried out once for all the replicates that submitted them, with their other arguments gathered into arrays
by replicate. stocks.py is the simplest example of both.
"""
