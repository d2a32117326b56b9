"""What a projection strategy is, and what it is shown."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from .._linalg.gram_schmidt import gram_schmidt
from .._linalg.products import combine, dot, squared_norms
from .._linalg.square import Matrix, gram_matrix
from .._methods.tableau import AdditiveTableau, Tableau
from .equations import Search


class Step(NamedTuple):
    """A finished Runge-Kutta step, before projection.

    States are flat real vectors of length m, divided by the strategy's `scale` if it has one.

    Attributes:
        t: the time at the start.
        h: the step size, negative when running backward.
        start: the state at the start.
        y: the result to be corrected.
        slopes: the K_i, as rows.
        gradients: ∇G_j(y) as rows, each divided by the size of G_j's terms.
        residuals: G_j(y) less its target, divided likewise.
        rank: how many of the invariants are independent and nonlinear at `y0`.
        tableau: the method.
    """

    t: Float[Array, ""]
    h: Float[Array, ""]
    start: Float[Array, " m"]
    y: Float[Array, " m"]
    slopes: Float[Array, "s m"]
    gradients: Float[Array, "l m"]
    residuals: Float[Array, " l"]
    rank: Int[Array, ""]
    tableau: Tableau | AdditiveTableau


class Lean(NamedTuple):
    """What the lean step knows besides the `Step`."""

    slopes: list[Array]  # apart: stacking them costs a pass, and more in reverse
    gradients: Array  # not divided by the size of G's terms
    share: Array  # the `correction_share`
    listed_normals: Array | None  # the `Manifold`'s; None if a function is dissipated


class Paired(NamedTuple):
    """Each equation's gradient projected on the search space, so that the Jacobian is symmetric."""

    search: Search
    gram: Matrix  # the inner products of these directions, which is that Jacobian
    exact: Array | bool = True  # they span what the strategy's own directions do
    along_gradients: bool = False  # they are the gradients themselves


class Projection(eqx.Module):
    """The base class of projection strategies.

    A strategy chooses directions d_j. The solver finds the λ that puts y + Σ λ_j d_j on the
    manifold, decides whether that failed, and differentiates it. Only `directions` is required.
    A subclass may have a field `scale`, as `QuasiOrthogonal` has.
    """

    @abc.abstractmethod
    def directions(self, step: Step) -> Float[Array, "k m"]:
        """Search directions as rows, of any length. Zero and dependent rows are ignored."""

    def stretches(self, step: Step) -> Float[Array, " k"] | None:
        """For relaxation: what a unit of each λ_j adds to γ, the factor on the step's length.

        Defining it makes the strategy a relaxation, which moves the time.
        """
        return None

    def capacity(self, tableau: Tableau | AdditiveTableau) -> int | None:
        """How many independent nonlinear invariants it can hold with this method.

        A number also promises that the directions are combinations of slopes. None: no limit.
        """
        return None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own = vars(cls).keys()
        if own & {"directions", "stretches"} and "_paired" not in own:
            cls._paired = Projection._paired  # its parent's shortcut leads elsewhere

    def _search(self, step: Step) -> Search:
        directions = jnp.atleast_2d(self.directions(step))
        if directions.shape[1:] != step.y.shape:
            raise ValueError(
                f"`projection`: directions() returned shape {directions.shape}. "
                f"Return rows as long as `step.y`, which has {len(step.y)} entries."
            )
        return Search(directions.astype(step.y.dtype), self.stretches(step))

    def _paired(self, step: Step, lean: Lean) -> Paired | None:
        """A shortcut to the directions for the lean step, if there is one."""
        return None

    def _allows_lean_step(self) -> bool:
        return True

    def _needs_no_jacobian(self) -> bool:
        return False

    def _widens(self) -> bool:
        return False

    def _extra_slopes(self) -> int:
        return 0

    def _relaxes(self) -> bool:
        return type(self).stretches is not Projection.stretches

    def _moves_time(self) -> bool:
        return self._relaxes()


def correction_share(residuals: Array, terms: Array | int, visible: Array) -> Array:
    """Roughly the correction's length over the state's; `visible` is Σ |y ∇G|.

    The size of G's terms would understate it where G is mostly a constant, as 1 - cos q is near 0.
    """
    shown = 16 * visible + jnp.finfo(visible.dtype).eps * terms
    return jnp.sum(jnp.abs(residuals) / jnp.where(shown < terms, shown, terms))


def along_gradients(gradients: Array, exact: Array | bool = True) -> Paired:
    return Paired(Search(gradients, None), gram_matrix(gradients), exact, along_gradients=True)


def orthonormalised(search: Search, floor: float | None = None) -> Search:
    """A row is dropped if its squared remainder is less than the share `floor` of it."""
    # Only the span matters, so the derivative may hold the recombination fixed.
    fixed = lax.stop_gradient(search.directions)
    largest = jnp.max(jnp.abs(fixed), axis=1)
    shrink = jnp.where(largest > jnp.finfo(fixed.dtype).tiny, 1 / largest, 0)
    rows = shrink[:, None] * fixed
    weights = gram_schmidt(rows, floor and floor * squared_norms(rows)).weights * shrink
    stretches = None if search.stretches is None else dot(weights, search.stretches)
    return Search(combine(weights, search.directions), stretches)
