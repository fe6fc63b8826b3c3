"""The names that `ucn_torch` exports."""

from ucn_torch._support.memory import memory_limit, set_memory_limit
from ucn_torch.clusters import rsrp, select_clusters, select_clusters_by_rsrp
from ucn_torch.feasibility import check_precoder, power_used
from ucn_torch.hardening import hardening_bound
from ucn_torch.precoders.base import Precoder, Solution
from ucn_torch.precoders.clustering import optimize_clusters
from ucn_torch.precoders.gradient import GDPrecoder, NAGDPrecoder, RCGPrecoder
from ucn_torch.precoders.linear import MRTPrecoder, RZFPrecoder
from ucn_torch.precoders.max_min import MaxMinPrecoder, MaxMinSolution
from ucn_torch.precoders.min_power import MinPowerPrecoder, MinPowerSolution
from ucn_torch.precoders.partial_mmse import LPMMSEPrecoder, PMMSEPrecoder
from ucn_torch.precoders.symplectic import SymplecticPrecoder
from ucn_torch.precoders.unrolled import UnrolledPrecoder
from ucn_torch.precoders.wmmse import WMMSEPrecoder
from ucn_torch.problem import Problem
from ucn_torch.rates import (
    geometric_mean_rate,
    objective_value,
    receive_combiners,
    sinr,
    sum_rate,
    user_rates,
)
from ucn_torch.solvers.kernels import set_native
from ucn_torch.units import dbm_to_watts, watts_to_dbm

__all__ = [
    "GDPrecoder",
    "LPMMSEPrecoder",
    "MRTPrecoder",
    "MaxMinPrecoder",
    "MaxMinSolution",
    "MinPowerPrecoder",
    "MinPowerSolution",
    "NAGDPrecoder",
    "PMMSEPrecoder",
    "Precoder",
    "Problem",
    "RCGPrecoder",
    "RZFPrecoder",
    "Solution",
    "SymplecticPrecoder",
    "UnrolledPrecoder",
    "WMMSEPrecoder",
    "check_precoder",
    "dbm_to_watts",
    "geometric_mean_rate",
    "hardening_bound",
    "memory_limit",
    "objective_value",
    "optimize_clusters",
    "power_used",
    "receive_combiners",
    "rsrp",
    "select_clusters",
    "select_clusters_by_rsrp",
    "set_memory_limit",
    "set_native",
    "sinr",
    "sum_rate",
    "user_rates",
    "watts_to_dbm",
]
