"""Erlang's queues, and their mathematics."""
