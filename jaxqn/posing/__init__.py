"""From a user's pytrees, arrays and functions to flat vectors and traced programs."""
