"""Student's t against the normal, in closed form, since JAX has no quantiles for it.

From four degrees of freedom, a 95% quantile is at most 2% too large, and from ten 0.3%.
"""

from typing import Any

FEWEST_ROWS = 5  # effective ones: fewer cannot tell their own variance


def normal_from_t(t: Any, freedom: Any, xp: Any) -> Any:
    """The size of the normal deviate that is as rare as `t`."""
    return xp.sqrt((freedom - 0.5) * xp.log1p(t**2 / freedom))


def t_from_normal(deviate: Any, freedom: Any, xp: Any) -> Any:
    return xp.sqrt(freedom * xp.expm1(deviate**2 / (freedom - 0.5)))
