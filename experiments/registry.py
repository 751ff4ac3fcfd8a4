"""Every benchmark, most important first. A module offers `SERIES`, `BLOCKS` and `PLOTS`."""

from experiments.benchmarks import (
    effects,
    forecast,
    internals,
    intervals,
    kills,
    knowledge,
    limits,
    overhead,
    race_speed,
    real_decisions,
    societies,
    speed,
    trade_offs,
    tuning,
)
from experiments.benchmarks.comparison import quick, runs, summary
from experiments.papers import (
    chain_memory,
    contest,
    gradient_variance,
    hybrids,
    learning_agents,
    out_of_order,
    supply_chain,
)

MODULES = (
    *(runs, summary, quick, tuning),
    *(knowledge, internals, societies, real_decisions, trade_offs),
    *(limits, intervals, effects, forecast, kills, speed, race_speed, overhead),
    *(hybrids, supply_chain, gradient_variance, chain_memory, contest),
    *(learning_agents, out_of_order),
)

SERIES = [each for module in MODULES for each in getattr(module, "SERIES", ())]
PLOTS = [each for module in MODULES for each in getattr(module, "PLOTS", ())]
BLOCKS = {
    **{name: each for module in MODULES for name, each in getattr(module, "BLOCKS", {}).items()},
    **{f"{plot.name}-plot": plot.link for plot in PLOTS},
}
