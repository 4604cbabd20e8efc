"""One update at a time, from a program that cannot wait for the network.

A call spells its update as JSON (`batches`) and leaves it in the `outbox`, which a thread empties
(`sender`). `writers` has the two public classes. Nothing here loads NumPy, Arrow or numba: it is
the service that checks keys and rounds deltas.
"""
