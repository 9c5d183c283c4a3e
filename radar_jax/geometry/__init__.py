"""What a model is sparse in: entries, groups or singular values.

Pass one as `geometry=`, and it applies to every leaf of the parameters. `radar` and the transforms
also take a pytree of them, such as `{"weights": rows(), "bias": l1()}`.
"""

import numpy as np
from numpy.typing import ArrayLike

from radar_jax.geometry._kinds import Geometry, Groups, LowRank, Rows

__all__ = ["Geometry", "groups", "l1", "low_rank", "rows"]

# Shared instances compare equal, so that jit caches can recognise them.
_L1, _ROWS, _LOW_RANK = Geometry(), Rows(), LowRank()


def l1() -> Geometry:
    """Few nonzero entries: the l1 norm. This is the default."""
    return _L1


def rows() -> Geometry:
    """Few nonzero rows of a matrix: the sum of the rows' Euclidean lengths.

    With weights of shape (features, outputs), a feature serves all outputs or none.
    """
    return _ROWS


def groups(labels: ArrayLike) -> Geometry:
    """Few nonzero groups: the sum of the groups' Euclidean lengths.

    Args:
        labels: The group of each entry, as integers or strings. Groups may differ in size and need
            not be contiguous. Labels that cover only the leading axes group whole slices.

    Example:
        >>> import radar_jax
        >>> geometry = radar_jax.geometry.groups(["age", "town", "town", "town"])
        >>> optimizer = radar_jax.auto_radar(geometry=geometry)
    """
    labels = np.asarray(labels)
    if labels.ndim == 0 or labels.size == 0:
        raise ValueError(f"labels must hold one label per entry, got {labels!r}.")
    if labels.dtype.kind == "f" and not np.all(np.isfinite(labels)):
        raise ValueError("labels must not contain NaN or infinity.")
    codes = np.unique(labels, return_inverse=True)[1]
    return Groups(codes.reshape(labels.shape).astype(np.int32))


def low_rank() -> Geometry:
    """Few nonzero singular values: the nuclear norm, with the Schatten-p prox function.

    Every step takes singular value decompositions of the matrix.
    """
    return _LOW_RANK
