"""The tuning-free rule behind `auto_radar`. `docs/auto_radar.md` explains the method.

Units: gradients are multiplied by `Noise.unit`. A coordinate's gradient variance per step is v, and
its curvature is taken to be v / temperature, which holds for generalised linear models.
"""
