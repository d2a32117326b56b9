"""The projector of `span.py`, as straight-line code with no pivoting."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .gram_schmidt import round_off
from .products import dot, dots, total
from .span import LONGEST_SHORT_ROW, squared_uncertainties
from .square import MOST_WRITTEN_OUT, Matrix, reciprocal_if, symmetric


class Projected(NamedTuple):
    vectors: Array  # P v for each v
    gram: Matrix  # their inner products
    kept: list[Array]  # which rows count
    clear: Array  # the others are no more than round-off


def project_in_order(rows: Sequence[Array], vectors: Array, cut: Array) -> Projected:
    """P applied to `vectors`, with no row counting that is not plainly above the `cut`.

    Short rows are orthogonalised themselves. Long ones are read once, for their inner products.
    """
    together = len(vectors) > MOST_WRITTEN_OUT  # then they are one column, with arrays for entries
    count, work = len(rows), [*rows, *([vectors] if together else vectors)]
    short = len(rows[0]) <= LONGEST_SHORT_ROW
    pairs = [(i, j) for i in range(count) for j in range(i, len(work)) if i == j or not short]
    gram = dict(zip(pairs, _products([(work[i], work[j]) for i, j in pairs]), strict=True))
    lengths = lax.stop_gradient(jnp.stack([gram[i, i] for i in range(count)]))
    doubts, shares, kept = list(squared_uncertainties(lengths, cut, len(rows[0]))), {}, []

    for i in range(count):
        later = range(i + 1, len(work))
        if short:
            products = _products([(work[i], other) for other in work[i:]])
            gram |= {(i, j): product for j, product in enumerate(products, i)}
        kept.append(gram[i, i] > doubts[i])
        inverse = reciprocal_if(kept[i], gram[i, i])
        shares |= {(i, j): gram[i, j] * inverse for j in later}
        for j in range(i + 1, count):
            doubts[j] += lax.stop_gradient(shares[i, j]) ** 2 * doubts[i]
            if short:
                work[j] = work[j] - shares[i, j] * work[i]
            else:
                gram |= {(j, k): gram[j, k] - shares[i, j] * gram[i, k] for k in later if k >= j}

    def projected(column: int) -> Array:
        weights = [shares[i, column] for i in range(count)]
        if not short:  # back from the remainders to the rows
            for j in reversed(range(count)):
                weights[:j] = [weights[i] - shares[i, j] * weights[j] for i in range(j)]
        return total(w[..., None] * row for w, row in zip(weights, work, strict=False))

    noise = round_off(cut) ** 2 * jnp.sum(lengths)
    clear = [kept[i] | (gram[i, i] <= noise) for i in range(count)]
    clear = short & jnp.all(jnp.stack(clear))
    if together:
        products = total(shares[i, count][:, None] * gram[i, count] for i in range(count))
        return Projected(projected(count), products, kept, clear)
    products = symmetric(
        lambda a, b: total(shares[i, count + a] * gram[i, count + b] for i in range(count)),
        len(vectors),
    )
    return Projected(jnp.stack([*map(projected, range(count, len(work)))]), products, kept, clear)


def _products(pairs: list[tuple[Array, Array]]) -> list[Array]:
    single = iter(dots([pair for pair in pairs if pair[1].ndim == 1]))
    return [next(single) if right.ndim == 1 else dot(right, left) for left, right in pairs]
