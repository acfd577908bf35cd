"""Where to run a multi-level simulator next, and at which level.

`gp`, `emulators`, `criteria` and `design` are the pure core, and `Study` is built on it. The public
interface is what those, this module, `plots` and `problems` export. Everything else may change.
"""

from jesloo import criteria, design, emulators, gp
from jesloo._support.errors import InputError
from jesloo.criteria.improvement import log_pei
from jesloo.criteria.statistic import es_loo
from jesloo.design.campaigns.campaign import Campaign, campaign
from jesloo.design.campaigns.sharding import shard
from jesloo.design.esloo import ESLOO
from jesloo.design.goals.match import Match
from jesloo.design.goals.optimum import Optimum
from jesloo.design.goals.threshold import Threshold
from jesloo.design.loogain import LOOGain
from jesloo.gp import Hyperparameters, loo
from jesloo.study import Study
from jesloo.study.analysis.emulator import Emulator
from jesloo.study.records.runs import Run
from jesloo.study.running.simulators.command import Command
from jesloo.study.running.simulators.umbridge import UMBridge
from jesloo.sweeps.comparison import Comparison, compare

__version__ = "0.3.0"
__all__ = [
    "ESLOO",
    "Campaign",
    "Command",
    "Comparison",
    "Emulator",
    "Hyperparameters",
    "InputError",
    "LOOGain",
    "Match",
    "Optimum",
    "Run",
    "Study",
    "Threshold",
    "UMBridge",
    "campaign",
    "compare",
    "criteria",
    "design",
    "emulators",
    "es_loo",
    "gp",
    "log_pei",
    "loo",
    "shard",
]
