"""Numerical building blocks that know nothing of queues.

Everything here is *lane-wise*: the last axis of an array runs over independent problems, the lanes, and no lane
reads another. A lane of NaNs is switched off: every stopping test is false there, so it never holds up a loop.
"""
