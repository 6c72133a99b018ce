"""Reading a `System`'s rules."""
