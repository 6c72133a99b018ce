"""A chain's levels as the blocks of a quasi-birth-death process."""
