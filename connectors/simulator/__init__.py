"""A simulated rig, for the demo, tests and benchmarks. No claim of accuracy may rest on it."""

from connectors.simulator.ageing import Fault
from connectors.simulator.protocol import RPT_STEP_IDS
from connectors.simulator.rig import SimulatedRig

__all__ = ["RPT_STEP_IDS", "Fault", "SimulatedRig"]
