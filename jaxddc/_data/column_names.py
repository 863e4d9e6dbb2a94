"""The names of the columns that likelihoods add to the user's. No state can have one of them."""

# Whether the row's next period was seen.
FOLLOWED = "#followed"
# Whether the row's choice is missing, so that this is one of the choices that are summed over.
SUMMED = "#summed"
# The periods from a row to the one after a gap.
LENGTH = "#length"


def after(name: str) -> str:
    """Returns the name of the column that holds another's value in the next row."""
    return f"#after {name}"


def is_of_next_row(name: str) -> bool:
    return name == FOLLOWED or name.startswith(after(""))


def known(name: str) -> str:
    """Returns the name of the column that has a hidden state where it is seen, and else NaN."""
    return f"#known {name}"
