"""The fault run: writers that retry against a real service, while its parts are killed and cut off.

The sketch is linear, so the outcome can be checked to the bit: the service's snapshots must equal
local sketches of the acknowledged requests. A fault is a function of a deployment, and the first
line of its docstring is its row in the benchmark's table.
"""
