"""Runs benchmarks/reproduce_paper.py, which was released under this path."""

import runpy
from pathlib import Path

script = Path(__file__).parent / "benchmarks" / Path(__file__).name
globals().update(runpy.run_path(str(script), run_name=__name__))
