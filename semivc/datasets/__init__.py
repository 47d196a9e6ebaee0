"""Real data sets, and the simulation designs of the five papers."""

from semivc.datasets.real import load
from semivc.datasets.simulate import (
    simulate_cai_jin_wang,
    simulate_chen_jin,
    simulate_sun_li_zhang,
    simulate_sun_zhang_tong,
    simulate_zhang,
)

__all__ = [
    "load",
    "simulate_cai_jin_wang",
    "simulate_chen_jin",
    "simulate_sun_li_zhang",
    "simulate_sun_zhang_tong",
    "simulate_zhang",
]
