"""The sections that measure time, evaluations and right answers."""
