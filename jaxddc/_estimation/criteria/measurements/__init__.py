"""The joint likelihood of a choice and its measurements, by an integral over each row's shocks.

The shocks that were not seen are written as a function of standard normals z. A row with the choice
d and the measurements y then has the likelihood

    integral of P(d | x, z) f(y | x, d, z) phi(z) dz.

Without taste shocks, P is 1 where d beats every rival and 0 elsewhere. The files work in this
order.

- `criterion` maps over the rows, and `prospects` says what each choice is worth to one.
- `latent` writes the shocks as a function of z.
- `row` turns the choice and, by `evidence` and `caps`, each measurement into `densities` and
  `limits`.
- `integral` conditions z on the measurements, by `normals`, and sums over the row's `points`.
- `region` places those points within the limits, by `intervals` for hard ones and `edges` for soft
  ones.
"""
