"""What the solvers need to know of a map whose fixed point they seek."""

from collections.abc import Callable
from typing import Protocol

from jaxtyping import Array, Float

from jaxddc._numerics.sparse import Sparse
from jaxddc._numerics.sparse_lu.base import Inverse

Vector = Float[Array, " n"]


class Map(Protocol):
    """A map of vectors that is a pytree. The fixed point is differentiated in its leaves."""

    def __call__(self, x: Vector) -> Vector: ...

    @property
    def newton_is_safe(self) -> bool:
        """Whether exact Newton steps are known to converge from anywhere."""

    @property
    def is_structured(self) -> bool:
        """Whether the Jacobian has a pattern that beats the general methods."""

    def structured_inverse(self, slopes: Array) -> Inverse:
        """That of I minus the Jacobian, by its pattern."""

    @property
    def has_factors(self) -> bool:
        """Whether that is a pytree of factors, and the slopes are discounted probabilities."""

    @property
    def is_dense(self) -> bool:
        """Whether the general method is a dense LU, rather than matrix-free."""

    def scale(self, x: Vector) -> Float[Array, ""]:
        """The size below which an entry of `x` counts as small."""

    def with_slopes(self, x: Vector) -> tuple[Vector, Array]:
        """The map's value, and the numbers that its Jacobian there is made from."""

    def dense_jacobian(self) -> Callable[[Array], Float[Array, "n n"]]:
        """The Jacobian as a function of the slopes, with the work that they leave alone done."""

    @property
    def has_quick_products(self) -> bool:
        """Whether to apply the Jacobian of a chain costs less than a pass over its entries."""

    def sparse_jacobian(self, x: Vector) -> Sparse | None:
        """The Jacobian, if it has few enough entries in each row."""
