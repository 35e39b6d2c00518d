"""Running state machines: the queue and its lanes, on cores and on devices."""
