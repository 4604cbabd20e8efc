"""Inputs with a position: files, Kafka and Postgres, each counted exactly once.

A `Leaf` is the reader of one kind of input. It reads on from the position that the sketch has
stored for it, and hands each batch to the `Target` together with the next position. It recovers
from nothing: whatever goes wrong, the `loop` starts it again from what is stored.
"""
