"""The parts that every machine shares: points, regions, the line search, tolerances and statuses."""
