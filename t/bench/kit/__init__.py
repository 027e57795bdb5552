"""What benchmarks import; docs/testing.md describes it."""

from .bench import Bench
from .load import H2load, Outcome, percentile
from .program import LOAD_CPU, SERVER_CPU, NginxLike, Program

__all__ = ["Bench", "H2load", "LOAD_CPU", "NginxLike", "Outcome", "Program", "SERVER_CPU", "percentile"]
