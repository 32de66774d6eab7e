"""In exact rationals, step 3 of the proof in docs/theory/optimality.md that no eigenvalue rises.

A vector maps each λ to its coefficient of D^λ_μμ. Scaling that basis changes no entry's sign.
"""

from collections import Counter
from fractions import Fraction
from functools import partial
from itertools import combinations, combinations_with_replacement, product
from math import prod

import pytest


def moved(shape, k, boxes):
    return (*shape[:k], shape[k] + boxes, *shape[k + 1 :])


def shifted(shape):
    return [Fraction(row - k) for k, row in enumerate(shape)]


def interlaces(mu, shape):
    return all(shape[j] >= row >= shape[j + 1] for j, row in enumerate(mu))


def volume(shape):
    return prod(a - b for a, b in combinations(shifted(shape), 2))


def grow(mu, j, shape):
    """Λ: the squared Clebsch–Gordan coefficients for a box in row j of μ, or for a spare one."""
    top, low, terms = shifted(shape), shifted(mu), {}
    for k, x in enumerate(top):
        if interlaces(mu if j is None else moved(mu, j, 1), grown := moved(shape, k, 1)):
            rest, others = top[:k] + top[k + 1 :], [b for i, b in enumerate(low) if i != j]
            square = prod(b - x - 1 for b in others) / prod(a - x for a in rest)
            if j is not None:
                square *= prod(a - low[j] for a in rest) / prod(b - low[j] - 1 for b in others)
            terms[grown] = abs(square)
    return terms


def shrink(mu, shape):
    """M, the adjoint of multiplication by U_dd."""
    smaller = (moved(shape, k, -1) for k in range(len(shape)))
    return {
        each: grow(mu, None, each)[shape] * volume(each) / volume(shape)
        for each in smaller
        if interlaces(mu, each)
    }


def image(step, vector):
    total = Counter()
    for shape, amount in vector.items():
        total.update({each: amount * entry for each, entry in step(shape).items()})
    return total


def polynomial(vector):
    return Counter({shape: amount for shape, amount in vector.items() if shape[-1] >= 0})


@pytest.mark.parametrize(("d", "longest"), [(2, 4), (3, 3), (4, 2)])
def test_a_box_commutes_with_both_products_and_dropping_terms_gives_the_inequality(d, longest):
    shapes = list(combinations_with_replacement(range(longest, -1, -1), d))
    labels = {shape[:-1] for shape in shapes}
    strict = 0
    for mu, shape, j in product(labels, shapes, [None, *range(d - 1)]):
        if not interlaces(mu, shape) or (j and mu[j - 1] == mu[j]):
            continue
        larger, box = mu if j is None else moved(mu, j, 1), partial(grow, mu, j)
        assert sum(box(shape).values()) == 1  # the value at U = I
        assert image(partial(grow, larger, None), box(shape)) == image(box, grow(mu, None, shape))
        both = image(partial(shrink, larger), box(shape))
        assert both == image(box, shrink(mu, shape))
        dropped_first = image(box, polynomial(shrink(mu, shape)))
        assert polynomial(both) >= dropped_first
        strict += polynomial(both) > dropped_first
    assert strict
