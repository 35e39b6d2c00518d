"""One problem's state machine, on flat vectors."""
