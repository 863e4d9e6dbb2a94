"""Finding one maximum of a sum of terms within a box. Nothing here knows any economics.

`parameters` and `coordinates` turn theta into a vector, and `objective` gives the scores in it.
`directions` and `steps` are the default optimiser. `search` runs that as a traced loop, and
`host_loop` as one that a user can watch. `plateaus` checks that the end is a maximum.
"""
