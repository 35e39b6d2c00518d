"""The quasi-Newton machine behind `minimize`: the descent, and the review of its pauses."""
