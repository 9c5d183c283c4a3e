"""Checks of the estimators' input, beyond scikit-learn's own."""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from radar_jax._support import checks
from radar_jax.estimators._matrix import Matrix, check_finite, check_indices


def features(estimator: Any, X: Any, *, reset: bool) -> Matrix:
    """A finite dense or canonical CSR matrix, in its own dtype and without a copy if possible."""
    if not sparse.issparse(X) and getattr(getattr(X, "dtype", None), "kind", None) == "V":
        X = np.asarray(X).astype(np.float32)  # bfloat16 and its kin
    if sparse.issparse(X):
        check_indices(X)
    x = X
    if reset or not _is_as_before(estimator, X):
        x = validate_data(estimator, X, reset=reset, accept_sparse="csr", ensure_all_finite=False)
    if x.dtype.kind not in "biuf":
        raise ValueError(f"Input X must hold real numbers, got dtype {x.dtype}.")
    if x.dtype.itemsize > 8:
        x = x.astype(float)
    if sparse.issparse(x):
        is_canonical, x = x.has_canonical_format, sparse.csr_array(x)
        if not is_canonical:
            x = x.astype(np.result_type(x.dtype, np.float32))  # sums could overflow small integers
            x.sum_duplicates()
    check_finite(x)
    return x


def _is_as_before(estimator: Any, X: Any) -> bool:
    """Whether scikit-learn's checks, which cost as much as a thousand short rows, must pass."""
    return (
        type(X) in (np.ndarray, sparse.csr_array, sparse.csr_matrix)
        and X.dtype.kind in "biuf"
        and X.shape[1:] == (estimator.n_features_in_,)
        and X.shape[0] > 0
        and not hasattr(estimator, "feature_names_in_")
    )


def is_finite_vector(y: Any) -> bool:
    """Whether y is plain numbers, which need none of scikit-learn's checks."""
    is_plain = type(y) is np.ndarray and y.ndim == 1 and y.dtype.kind in "biuf"
    return is_plain and bool(np.isfinite(y).all())


def as_array(y: Any) -> np.ndarray:
    """NumPy would turn a NaN among strings into the label "nan"."""
    array = np.asarray(y)
    if array.dtype.kind in "US":
        check_labels_present(np.array(y, object).ravel())
    return array


def check_labels_present(labels: np.ndarray, name: str = "y") -> None:
    """None, NaN and pandas' NA, which cannot even say whether it equals itself, are missing."""
    for row, label in enumerate(labels.tolist() if labels.dtype.kind in "OT" else ()):
        is_itself = label == label
        if label is None or not (is_itself is True or is_itself is np.True_):
            raise ValueError(f"{name} has a missing label, {label!r}, at position {row}.")


def check_number(name: str, value: Any, bound: float, *, strict: bool = False) -> None:
    """`checks.check_at_least`, without its cost in every call for a float that is plainly fine."""
    if not (type(value) is float and bound < value < np.inf):
        checks.check_at_least(name, value, bound, strict=strict)


def sample_weights(sample_weight: Any, count: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(count)
    if np.isscalar(sample_weight):
        sample_weight = np.full(count, sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {count} rows.")
    if np.any(weights < 0):
        raise ValueError("sample_weight must not be negative.")
    return np.asarray(weights)


def group_codes(groups: Any, width: int) -> np.ndarray | None:
    if groups is None:
        return None
    if np.shape(groups) != (width,):
        raise ValueError(
            f"groups must hold one label for each of the {width} features, "
            f"got shape {np.shape(groups)}."
        )
    return np.asarray(np.unique(np.asarray(groups), return_inverse=True)[1])


def penalty_factors(
    penalty_factor: Any, width: int, groups: np.ndarray | None
) -> np.ndarray | None:
    if penalty_factor is None:
        return None
    if np.shape(penalty_factor) != (width,):
        raise ValueError(
            f"penalty_factor must hold one number for each of the {width} features, "
            f"got shape {np.shape(penalty_factor)}."
        )
    checks.check_at_least("penalty_factor", penalty_factor, 0)
    factors = np.array(penalty_factor, float)
    if groups is not None:
        firsts = np.unique(groups, return_index=True)[1]
        if np.any(factors != factors[firsts[groups]]):
            raise ValueError("penalty_factor must be the same for all the features of a group.")
    return factors


def check_memory(width: int, bytes_per_feature: int) -> None:
    needed, available = width * bytes_per_feature, _memory()
    if needed > available:
        raise MemoryError(
            f"A model of {width:,} features needs about {needed / 1e9:,.1f} GB of memory, but this "
            f"machine has {available / 1e9:,.1f} GB. Use or hash to fewer columns."
        )


@functools.cache
def _memory() -> float:
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows, where a failed allocation raises
        return np.inf
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # not in a container with a limit
        return physical
