"""The checks of a result, and the verdict that they lead to."""
