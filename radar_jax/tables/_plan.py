"""From the user's options and a sample of rows to a task, an encoder and an estimator."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from radar_jax.tables import _cells, _columns, _encoder
from radar_jax.tables._columns import MOST_CLASSES, Column
from radar_jax.tables._encoder import Encoder, Term
from radar_jax.tables._files import Origin, Piece
from radar_jax.tables._lane import Batch, Task
from radar_jax.tables._layouts import fold
from radar_jax.tables._rows import Rows, find, listing, names_of
from radar_jax.tables._source import listed

log = logging.getLogger("radar_jax.tables")

_MOST_INFERRED_LEVELS = 30  # each costs about one more pass
_SORTED = 0.05  # neighbouring targets differ by under this share of what shuffled ones would


@dataclasses.dataclass(frozen=True)
class Options:
    """Those arguments of `fit` that shape the model. `kinds` lists names under each kind."""

    target: str | None
    task: str | None
    weight: str | None
    weights_are_counts: bool
    date_order: str | None
    kinds: dict[str, list[str]]
    classes: list[str]
    infer: list[str]
    missing: list[str]

    def __post_init__(self) -> None:
        if self.task not in (None, "regression", "classes"):
            raise ValueError(f"task must be 'regression' or 'classes', got {self.task!r}.")
        if self.task == "regression" and self.classes:
            raise ValueError("A regression has no --classes.")
        if self.weights_are_counts and not self.weight:
            raise ValueError("--weights-are-counts needs --weight.")


@dataclasses.dataclass
class Plan:
    """`inferred` gives each term with an interval its slot, and its level of reference."""

    options: Options
    task: Task
    rows: Rows
    kinds: dict[str, str | None]
    columns: list[Column] = dataclasses.field(default_factory=list)
    inferred: dict[Term, tuple[int, str | None]] = dataclasses.field(default_factory=dict)
    counts: list[dict[tuple[str, str], int]] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, sample: list[Piece], options: Options) -> "Plan":
        """Settle the columns' roles, and the target's kind."""
        origin = sample[0].origin
        names = names_of(origin)
        if options.target is None and names[:2] != ["label", "x"]:
            raise ValueError(f"Name the column to predict with --target, among {listing(names)}.")
        told = {"target": [options.target or "label"], "weight": listed(options.weight or None)}
        roles: dict[str, str] = {}
        for role, wanted in (told | options.kinds).items():
            for name in wanted:
                if role != "ignored" or name not in names:  # which may name several
                    name = names[find([name], names, origin.name)[0]]
                if (role, roles.setdefault(name, role)) == ("levels", "target"):
                    options = dataclasses.replace(options, task=options.task or "classes")
                elif roles[name] != role:
                    raise ValueError(f"Column {name!r} cannot be both {roles[name]} and {role}.")
        named = {role: name for name, role in roles.items()}
        usual = dict.fromkeys(origin.categories, "levels")
        features = [name for name in names if name and roles.get(name) not in told]
        kinds = {name: roles.get(name, usual.get(name)) for name in features}
        read = [name for name in names if name and roles.get(name) != "ignored"]
        weight = Column(named["weight"], "number") if options.weight else None
        task = Task(read, Column(named["target"], "levels"), [], weight)
        rows = task.rows(sample)
        if not rows.size:
            raise ValueError(f"{origin.name} has no rows.")
        are_classes = options.classes or named["target"] in usual
        wanted_task = options.task or ("classes" if are_classes else None)
        task.target = _columns.decide_target(rows, named["target"], wanted_task, options.missing)
        if task.target.kind == "levels":
            found = options.classes or list(_columns.count_levels(rows, task.target))
            task.classes = _columns.sorted_classes(found)
        return cls(options, task, rows, kinds)

    def is_sorted(self) -> bool:
        y = self.task.targets(self.rows)
        y = y[~np.isnan(y)]
        if len(y) < 2:
            return True
        if self.task.classes:
            shares = np.bincount(y.astype(int)) / len(y)
            return bool(np.mean(y[1:] != y[:-1]) <= _SORTED * (1 - (shares**2).sum()))
        return bool(np.mean(np.diff(y) ** 2) <= _SORTED * 2 * y.var())

    def set_labels(self, labels: set[str]) -> None:
        """Take every label in the data. Whole numbers may have proved to be a regression's."""
        task, classes = self.task, _columns.sorted_classes([*self.task.classes, *sorted(labels)])
        values = _columns.as_numbers(classes)
        may_change = self.options.task is None and len(classes) > 2 and np.isfinite(values).all()
        if may_change and (len(classes) > 100 or (values % 1).any()):
            task.target.kind, classes = "number", []
        task.classes = classes

    def check_target(self) -> None:
        name, classes = self.task.target.name, self.task.classes
        if self.task.target.kind == "levels" and len(classes) < 2:
            found = f"only {classes[0]!r}" if classes else "no values"
            raise ValueError(f"The target {name!r} holds {found}, so there is nothing to learn.")
        if len(classes) == self.rows.size > 2:
            raise ValueError(f"Every row has its own class of {name!r}: {listing(classes)}.")
        if len(classes) > MOST_CLASSES:
            raise ValueError(
                f"The target {name!r} has over {MOST_CLASSES:,} classes, such as "
                f"{listing(classes[-3:])}. If these are numbers, see --task and --decimal."
            )

    def without_absent_classes(self, batch: Batch) -> Batch:
        """`fit` knows only the classes that it is shown, so the task must keep no others."""
        present, y = np.unique(batch.y, return_inverse=True)
        if not 0 < len(present) < len(self.task.classes):
            return batch
        known, self.task.classes = self.task.classes, [self.task.classes[int(k)] for k in present]
        self.check_target()
        absent = listing([label for label in known if label not in self.task.classes])
        self.rows.notes.add(f"Classes without a row, or without weight, are left out: {absent}")
        return batch._replace(y=y.astype(float))

    def decide_columns(self) -> None:
        if (has_target := ~np.isnan(self.task.targets(self.rows))).any() and not has_target.all():
            self.rows.skipped = int((~has_target).sum())
            self.rows.keep(has_target)
        if self.task.classes:
            known = _columns.commonest_spellings(_columns.count_levels(self.rows, self.task.target))
            _columns.note_lookalikes(self.rows, self.task.target.name, known)
        missing, order = self.options.missing, self.options.date_order or ""
        for name in sorted(self.kinds, key=fold):  # so that the file's order does not matter
            if (kind := self.kinds[name]) == "ignored":
                self.columns.append(Column(name, kind))
            else:
                self.columns.append(_columns.decide(self.rows, name, kind, missing, order))
        if all(column.kind == "ignored" for column in self.columns):
            raise ValueError(f"No column is left to predict {self.task.target.name!r} from.")
        self.counts = [_encoder.count_terms(column, self.rows) for column in self.columns]

    def encoder(self, is_whole: bool, is_shared: bool) -> Encoder:
        """With many classes there is less room, as the estimator holds a row for each."""
        room = 0 if is_whole else _encoder.ROOM // max(len(self.task.classes) // 8, 1)
        encoder = _encoder.lay_out(self.columns, self.counts, room)
        encoder.is_shared, self.inferred = is_shared, {}
        for name in self.options.infer:
            self._infer(name, encoder)
        return encoder

    def _term(self, wanted: str) -> tuple[int, str | None]:
        """The column's place, and any level, in a name such as `dest`, `dest=ORD` or `x[7]`."""
        names = [column.name for column in self.columns]
        name, level = wanted, None
        if fold(wanted) not in map(fold, names) and ("=" in wanted or wanted.startswith("x[")):
            name, level = wanted.split("=", 1) if "=" in wanted else ("x", wanted[2:-1])
        (place,) = find([name], names, "The table, without its target,")
        return place, None if level is None else _cells.level(level)

    def _infer(self, wanted: str, encoder: Encoder) -> None:
        if len(self.task.classes) > 2:
            raise ValueError("--infer needs a regression or two classes.")
        place, level = self._term(wanted)
        column, slots = self.columns[place], encoder.vocabularies[place].slots
        part = _encoder.PARTS[column.kind][0]
        own, against = slots.get(part, {}), None
        levels = list(own) if level is None else [level]
        if not levels or not set(levels) <= set(own):
            raise ValueError(f"--infer names {wanted!r}, which is ignored, absent or too rare.")
        if column.kind == "levels":  # all the levels together would repeat the intercept
            if len(own) < 2:
                raise ValueError(f"--infer names {wanted!r}, but its column has only one level.")
            asked = set(map(self._term, self.options.infer))
            others = [each for each in own if (place, each) not in asked] or list(own)
            against = max(others, key=lambda each: self.counts[place][part, each])
            own[against], levels = -1, [each for each in levels if each != against]
        if len(levels) > _MOST_INFERRED_LEVELS:
            raise ValueError(
                f"--infer names {wanted!r}, which has over {_MOST_INFERRED_LEVELS} terms. "
                f"Name some of them, as in '{column.name}={levels[0]}'."
            )
        self.inferred |= {(column.name, part, each): (own[each], against) for each in levels}

    def settings(self) -> dict[str, Any]:
        infer = [slot for slot, _ in self.inferred.values()] or None
        return {"infer": infer, "weights_are_counts": self.options.weights_are_counts}

    def unused(self, origins: Sequence[Origin]) -> set[str]:
        """The first file gives the columns, so a note for the first that has more."""
        known = set(map(fold, ["", *self.kinds, *self.task.names]))
        for origin in origins:
            if extra := [name for name in origin.names if fold(name) not in known]:
                return {f"Further columns of {origin.name} are left out: {listing(extra)}"}
        return set()

    def tell(self) -> None:
        task, told = self.task, {column.name: column for column in self.columns}
        kind = f"{len(task.classes)} classes: {listing(task.classes)}"
        if len(task.classes) > 2 and np.isfinite(_columns.as_numbers(task.classes)).all():
            kind += "; for a scale, use --task regression"
        log.info(f"target   {task.target.name} ({kind if task.classes else 'regression'})")
        if task.weight:
            log.info(f"weight   {task.weight.name}")
        sizes = {c.name: len(own) for c, own in zip(self.columns, self.counts, strict=True)}
        groups: dict[str, list[str]] = {}
        for column in map(told.__getitem__, self.kinds):
            detail = column.reason or column.unit or column.order
            detail = (
                f"{sizes[column.name]:,}" if column.is_open and column.kind != "date" else detail
            )
            groups.setdefault(column.kind, []).append(column.name + f" ({detail})" * bool(detail))
        if unnamed := self.rows.parts[0].origin.names.count(""):
            groups.setdefault("ignored", []).append(f"{unnamed} without a name")
        for kind, names in groups.items():
            more = f", and {len(names) - 100:,} more" * (len(names) > 100)
            log.info(f"{kind:8} {', '.join(names[:100])}{more}")
