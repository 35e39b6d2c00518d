"""The workloads, and the other libraries that solve them."""
