"""The estimators at their defaults against cross-validated l1 models, on a folder of .npz files.

Scores are R² or accuracy over five shuffled folds; seconds and nonzeros are medians over them. A
target with at most 20 distinct values is taken for classes. Peers get standardised dense columns.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from common import load
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from radar_jax.estimators import RadarClassifier, RadarRegressor


def fit_ours(x: Any, y: np.ndarray, is_regression: bool) -> tuple[Any, int]:
    model = (RadarRegressor if is_regression else RadarClassifier)(random_state=0).fit(x, y)
    return model, np.count_nonzero(model.coef_)


def fit_peer(x: Any, y: np.ndarray, is_regression: bool) -> tuple[Any, int]:
    logistic = LogisticRegression(l1_ratio=1, solver="liblinear", random_state=0)
    grid = {"estimator__C": np.logspace(-2, 2, 7)}
    search = GridSearchCV(OneVsRestClassifier(logistic), grid, cv=3, scoring="neg_log_loss")
    last = LassoCV(alphas=30, cv=5) if is_regression else search
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = make_pipeline(None if sparse.issparse(x) else StandardScaler(), last).fit(x, y)
    parts = [last] if is_regression else last.best_estimator_.estimators_
    return model, sum(np.count_nonzero(part.coef_) for part in parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    paths = sorted(parser.parse_args().folder.glob("*.npz"))
    if not paths:
        parser.error("the folder holds no .npz file")
    print(
        f"{'':14}"
        + f"{'score':>9}{'nonzeros':>9}{'seconds':>9}{'(first)':>9}" * 2
        + "   ours, then peer"
    )
    for path in paths:
        x, y = load(path)
        is_regression, line = len(np.unique(y)) > 20, f"{path.stem:14}"
        folds = (KFold if is_regression else StratifiedKFold)(5, shuffle=True, random_state=0)
        for fit in (fit_ours, fit_peer):
            predicted, sizes, seconds = (
                np.empty(len(y), float if is_regression else y.dtype),
                [],
                [],
            )
            for known, held_out in folds.split(x, y):
                start = time.perf_counter()
                model, size = fit(x[known], y[known], is_regression)
                seconds.append(time.perf_counter() - start)
                sizes.append(size)
                predicted[held_out] = model.predict(x[held_out])
            score = (r2_score if is_regression else accuracy_score)(y, predicted)
            line += f"{score:9.3f}{np.median(sizes):9.0f}{np.median(seconds):9.2f}{seconds[0]:9.2f}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
