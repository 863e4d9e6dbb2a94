"""The joint likelihood of a choice and its measurements, by an integral over each row's shocks."""
