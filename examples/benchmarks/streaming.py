"""One pass of `partial_fit` over real sets, beside `fit`, scikit-learn's l1 SGD and Vowpal Wabbit.

    python streaming.py FOLDER [NAME ...] [--only scores|times]

The folder holds .npz files, as `common.load` reads them. A score is the share of the constant
model's loss (squared error or log loss) removed on a held-out fifth of the rows. SGD and Vowpal
Wabbit get the setting that scores best on those same rows, and SGD gets scaled data.
"""

import argparse
import itertools
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import vowpalwabbit
from common import load, measure
from scipy import sparse, special
from sklearn.linear_model import SGDClassifier, SGDRegressor
from sklearn.preprocessing import MaxAbsScaler, StandardScaler

from radar_jax.estimators import RadarClassifier, RadarRegressor

CHUNK = 5000
REGRESSIONS = {"chicago", "flights", "soynam", "we8there"}  # and any set of many target values
TIMED = ["a9a", "fashion_mnist", "flights", "imdb", "reuters", "soynam"]
SCORED = sorted({*TIMED, *REGRESSIONS, "obd_clicks", "sms_spam"})
RATES, REGRESSION_RATES = [3e-4, 3e-3, 0.03, 0.3, 3], [3e-5, 1e-4, 3e-4, 3e-3, 0.03, 0.3, 1]
WABBIT_SETTINGS = ["", "-l 0.1", "-l 2", "--ftrl --ftrl_alpha 0.03", "--ftrl --ftrl_alpha 0.1"]


class Task:
    def __init__(self, path: Path) -> None:
        self.x, y = load(path)
        self.is_regression = path.stem in REGRESSIONS or len(np.unique(y)) > 30
        self.y = y.astype(float) if self.is_regression else np.unique(y, return_inverse=True)[1]
        if self.is_regression:  # for the rivals' sake
            self.y = (self.y - self.y.mean()) / self.y.std()
        order = np.random.default_rng(0).permutation(len(y))
        self.train, self.test = np.split(order, [4 * len(y) // 5])
        self.options = {} if self.is_regression else {"classes": np.unique(self.y)}

    def chunks(self, rows: np.ndarray) -> list[tuple[Any, np.ndarray]]:
        parts = np.array_split(rows, max(round(len(rows) / CHUNK), 1))
        return [(self.x[part], self.y[part]) for part in parts]

    def stream(self, model: Any, chunks: list) -> Any:
        for x, y in chunks:
            model.partial_fit(x, y, **self.options)
        return model

    def ours(self) -> Any:
        return (RadarRegressor if self.is_regression else RadarClassifier)(random_state=0)

    def sgd(self, rate: float, alpha: float) -> Any:
        options = {"penalty": "l1", "alpha": alpha, "eta0": rate, "learning_rate": "invscaling"}
        options |= {"power_t": 0.25, "random_state": 0}
        return (
            SGDRegressor(**options) if self.is_regression else SGDClassifier("log_loss", **options)
        )

    def score(self, predicted: np.ndarray) -> float:
        seen, y = self.y[self.train], self.y[self.test]
        if self.is_regression:
            return 1 - np.mean((predicted - y) ** 2) / np.mean((seen.mean() - y) ** 2)
        constant = np.log(np.bincount(seen)[y] / len(seen)).mean()
        return 1 - np.log(np.maximum(predicted[np.arange(len(y)), y], 1e-15)).mean() / constant

    def judge(self, model: Any, x: Any = None) -> float:
        predict = model.predict if self.is_regression else model.predict_proba
        return self.score(predict(self.x[self.test] if x is None else x))


def best_sgd(task: Task, chunks: list) -> float:
    scaler = MaxAbsScaler() if sparse.issparse(task.x) else StandardScaler()
    scaler.fit(task.x[task.train])
    scaled, test = (
        [(scaler.transform(x), y) for x, y in chunks],
        scaler.transform(task.x[task.test]),
    )
    rates = REGRESSION_RATES if task.is_regression else RATES
    models = (task.sgd(rate, alpha) for rate in rates for alpha in (1e-6, 1e-4))
    return np.nanmax([task.judge(task.stream(model, scaled), test) for model in models])


class Wabbit:
    """Vowpal Wabbit at its fastest: reading the rows from its own binary cache."""

    def __init__(self, task: Task, folder: str) -> None:
        self.task, self.classes = task, 0 if task.is_regression else task.y.max() + 1
        labels = 2 * task.y - 1 if self.classes == 2 else task.y + (self.classes > 2)
        lines = map("{} {}\n".format, labels[task.train], self._lines(task.train))
        Path(folder, "train").write_text("".join(lines))
        self.test = self._lines(task.test)
        self.command = f"-d {folder}/train --cache_file {folder}/cache --quiet"
        self.command += " --loss_function logistic" * (not task.is_regression)
        self.command += f" --oaa {self.classes} --probabilities" * (int(self.classes) > 2)
        self.train("").finish()  # writes the cache

    def _lines(self, rows: np.ndarray) -> list[str]:
        x = sparse.csr_array(self.task.x[rows])
        cells = list(map("{}:{:g}".format, x.indices.tolist(), x.data.tolist()))
        return ["| " + " ".join(cells[a:b]) for a, b in itertools.pairwise(x.indptr)]

    def train(self, setting: str) -> vowpalwabbit.Workspace:
        return vowpalwabbit.Workspace(f"{self.command} {setting}")

    def judge(self, setting: str) -> float:
        model = self.train(setting)
        found = np.array([model.predict(line) for line in self.test])
        return self.task.score(special.expit(np.c_[-found, found]) if self.classes == 2 else found)


def scores(folder: Path, names: list[str]) -> None:
    print("| Set | Shuffled | Own order | `fit` | SGD | VW | VW, tuned | Nonzeros | `fit`'s |")
    for name in names:
        task = Task(folder / f"{name}.npz")
        chunks = task.chunks(task.train)
        ours = task.stream(task.ours(), chunks)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            own = task.judge(task.stream(task.ours(), task.chunks(np.sort(task.train))))
        batch = task.ours().fit(task.x[task.train], task.y[task.train])
        with tempfile.TemporaryDirectory() as temporary:
            wabbit = list(map(Wabbit(task, temporary).judge, WABBIT_SETTINGS))
        rivals = task.judge(batch), best_sgd(task, chunks), wabbit[0], max(wabbit)
        cells = [name, f"{task.judge(ours):.3f}", f"{own:.3f}" + ", warned" * bool(said)]
        cells += [f"{score:.3f}" for score in rivals]
        cells += [f"{np.count_nonzero(model.coef_):,}" for model in (ours, batch)]
        print("| " + " | ".join(cells) + " |", flush=True)


def passes(task: Task) -> dict[str, Callable]:
    chunks = task.chunks(task.train)
    return {
        "ours": lambda: task.stream(task.ours(), chunks),
        "SGD": lambda: task.stream(task.sgd(1e-9, 1e-4), chunks),  # a rate that never diverges
    }


def times(folder: Path, names: list[str]) -> None:
    print("| Set | Seconds | Over SGD's | First pass, extra seconds |")
    ratios = []
    for name in names:
        task = Task(folder / f"{name}.npz")
        works = passes(task)
        with tempfile.TemporaryDirectory() as temporary:
            if name == "imdb":
                works["VW"] = lambda wabbit=Wabbit(task, temporary): wabbit.train("")  # noqa: B008
            ours, sgd, *wabbit = measure(works).values()
        ratios.append(ours.seconds / sgd.seconds)
        against = "".join(f" ({ours.seconds / each.seconds:.2f} of VW's)" for each in wabbit)
        print(f"| {name} | {ours.seconds:.3f} | {ratios[-1]:.2f}{against} | {ours.warm_up:.1f} |")
    print(f"geometric mean over SGD's: {np.exp(np.log(ratios).mean()):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--only", choices=["scores", "times"])
    args = parser.parse_args()
    if args.only != "scores":
        times(args.folder, args.names or TIMED)
    if args.only != "times":
        scores(args.folder, args.names or SCORED)


if __name__ == "__main__":
    main()
