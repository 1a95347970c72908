"""What solvers need of an operator."""

from typing import Protocol

from jaxtyping import Array, Float

from ..geometry import Grid


class Operator(Protocol):
    """A linear map from an image to traces, with its transpose.

    Any class with these three members works with every solver. Subclass `AbstractOperator` to
    have the adjoint written for you.
    """

    @property
    def grid(self) -> Grid:
        """The grid that images are on."""
        ...

    def __call__(self, p0: Float[Array, "*grid"], /) -> Float[Array, "sensor sample"]:
        """The traces that the initial pressure gives."""
        ...

    def adjoint(self, traces: Float[Array, "sensor sample"], /) -> Float[Array, "*grid"]:
        """The exact transpose, for plain sums as inner products."""
        ...
