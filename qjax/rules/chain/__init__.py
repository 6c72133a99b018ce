"""Reading a `Chain`'s rules."""
