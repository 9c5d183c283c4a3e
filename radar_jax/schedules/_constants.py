"""The constants of a problem that the paper's schedules are written in."""

import dataclasses
import math

from radar_jax._support import checks


@dataclasses.dataclass(frozen=True, kw_only=True)
class Constants:
    """What the theorems assume to be known about a problem.

    At radius R the gradient bound is G(R)² = `lipschitz`² + (`lipschitz_growth` R)², and the noise
    σ(R) is made up in the same way.

    Attributes:
        dim: The dimension d.
        sparsity: The number of nonzeros s.
        convexity: The strong convexity γ.
        lipschitz: The bound G on the expected gradient's largest entry.
        noise: The sub-Gaussian constant σ of the gradient's error.
        radius: An upper bound R₁ on the l1 distance from the first centre to the optimum.
        confidence: ω. The bounds fail with probability at most 6 exp(-ω²/12).
        lipschitz_growth: How G grows with the radius.
        noise_growth: How σ grows with the radius.
    """

    dim: int
    sparsity: float
    convexity: float
    lipschitz: float
    noise: float
    radius: float
    confidence: float = 1.0
    lipschitz_growth: float = 0.0
    noise_growth: float = 0.0

    def __post_init__(self) -> None:
        checks.check_count("dim", self.dim)
        for name in ("sparsity", "convexity", "radius"):
            checks.check_positive(name, getattr(self, name))
        for name in ("lipschitz", "noise", "confidence", "lipschitz_growth", "noise_growth"):
            checks.check_at_least(name, getattr(self, name), 0)
        if not (self.lipschitz or self.noise or self.lipschitz_growth or self.noise_growth):
            raise ValueError("lipschitz, noise and their growths cannot all be zero.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Calibration:
    """Factors on the theorems' formulas. The defaults are calibrated; `LITERAL` is the paper's.

    Attributes:
        length: Multiplies the epoch lengths: the paper's unspecified c₁.
        penalty: Multiplies the penalties.
        step: Multiplies the step sizes.
        worst_case: Whether G and σ are taken at 2R, as in Theorem 2, rather than at R/√(2s), the
            Euclidean size of an error spread over s coordinates.
        stretch: Doubling schedules drop epochs, down to two, until they can make the rest this many
            times longer. Unlike `length`, it never raises the fewest steps that a schedule needs.
    """

    length: float = 0.02
    penalty: float = 0.03
    step: float = 1.2
    worst_case: bool = False
    stretch: float = 1.0

    def __post_init__(self) -> None:
        for name in ("length", "penalty", "step"):
            checks.check_positive(name, getattr(self, name))
        checks.check_at_least("stretch", self.stretch, 1)


LITERAL = Calibration(length=1.0, penalty=1.0, step=1.0, worst_case=True)
CALIBRATED = Calibration()
# With shorter epochs the radius falls faster than a logistic model's error, and the optimum is left
# outside the ball for good.
STRETCHED = Calibration(stretch=12.0)


def classification_constants(
    *,
    dim: int,
    sparsity: float,
    radius: float,
    feature_bound: float = 1.0,
    min_eigenvalue: float | None = None,
    score_bound: float | None = None,
) -> Constants:
    """The constants of the paper's Example 1: logistic loss on bounded features.

    Args:
        dim: The dimension d.
        sparsity: The number of nonzeros s.
        radius: An upper bound R₁ on the optimum's l1 norm.
        feature_bound: The bound B on each feature's size.
        min_eigenvalue: Of the features' covariance. The default, B²/3, is the uniform design's.
        score_bound: The score at which the loss's curvature is taken. The paper's B·R₁, the
            default, is so cautious that few budgets suffice; a typical score is the useful choice.
    """
    eigenvalue = _eigenvalue("min_eigenvalue", min_eigenvalue, feature_bound)
    checks.check_positive("radius", radius)
    score = feature_bound * radius if score_bound is None else score_bound
    checks.check_at_least("score_bound", score, 0)
    curvature = math.exp(-score) / (1 + math.exp(-score)) ** 2
    if curvature == 0:
        raise ValueError(f"The loss is flat at a score of {score:g}: pass a smaller score_bound.")
    return Constants(
        dim=dim,
        sparsity=sparsity,
        radius=radius,
        convexity=curvature * eigenvalue,
        lipschitz=feature_bound,
        noise=2 * feature_bound,
    )


def least_squares_constants(
    *,
    dim: int,
    sparsity: float,
    radius: float,
    noise_std: float,
    feature_bound: float = 1.0,
    min_eigenvalue: float | None = None,
    max_variance: float | None = None,
) -> Constants:
    """The constants of the paper's Example 2: least squares on bounded features.

    Args:
        dim: The dimension d.
        sparsity: The number of nonzeros s.
        radius: An upper bound R₁ on the optimum's l1 norm.
        noise_std: The standard deviation η of the targets' noise.
        feature_bound: The bound B on each feature's size.
        min_eigenvalue: Of the features' covariance. The default, B²/3, is the uniform design's.
        max_variance: The largest variance of a feature, with the same default.
    """
    checks.check_at_least("noise_std", noise_std, 0)
    return Constants(
        dim=dim,
        sparsity=sparsity,
        radius=radius,
        convexity=_eigenvalue("min_eigenvalue", min_eigenvalue, feature_bound),
        lipschitz=0.0,
        lipschitz_growth=_eigenvalue("max_variance", max_variance, feature_bound),
        noise=6 * feature_bound * noise_std,
        noise_growth=math.sqrt(24) * feature_bound**2,
    )


def _eigenvalue(name: str, given: float | None, feature_bound: float) -> float:
    checks.check_positive("feature_bound", feature_bound)
    value = feature_bound**2 / 3 if given is None else given
    checks.check_positive(name, value)
    return value
