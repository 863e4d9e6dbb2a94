"""The one reading of time: which rows follow one another, and how many steps lie between."""
