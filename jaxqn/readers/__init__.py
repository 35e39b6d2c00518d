"""Reading classification data from files, as people really have them. It needs the `experiments` extra."""
