"""States that agents see and the data lack, filtered out of each individual's record."""
