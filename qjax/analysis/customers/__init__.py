"""A customer's wait and sojourn, by tagging it."""
