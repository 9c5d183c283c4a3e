"""Checks of the pieces' arguments."""

from typing import Any

import optax

from radar_jax._support import checks


def check_number(name: str, value: Any, *, strict: bool) -> None:
    checks.check_scalar(name, value)
    checks.check_at_least(name, value, 0, strict=strict)


def checked_transform(name: str, value: Any) -> optax.GradientTransformationExtraArgs:
    if not all(callable(getattr(value, part, None)) for part in ("init", "update")):
        raise TypeError(f"{name} must be an optax transform, got {value!r}.")
    if isinstance(value, optax.MultiSteps):  # which passes extra arguments on, unless wrapped
        return optax.GradientTransformationExtraArgs(value.init, value.update)  # type: ignore[arg-type]
    return optax.with_extra_args_support(value)
