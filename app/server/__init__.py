"""The parts of a running service.

`topsketch serve` opens the `port`, runs the bundled `valkey` unless it is given a Redis, and has a
`supervisor` keep the `worker` processes alive. A worker checks each client's `connection`.
"""
