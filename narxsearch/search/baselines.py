"""The plain forecasts that every search is measured against. They are scored like trials, but are none."""

from dataclasses import replace

from narxsearch.models.families import Layout, linear
from narxsearch.models.graph import Network
from narxsearch.models.wiring import Differencing, Wiring
from narxsearch.search.delays import input_taps, target_lags
from narxsearch.search.study import Study
from narxsearch.training.trial import Proposal, Trial
from narxsearch.training.validation import Candidate


def baselines(study: Study) -> list[Trial]:
    """Naive, seasonal naive where there is a season, and a linear ARX on the screened lags."""
    problem, evidence = study.problem, study.evidence
    networks = {"naive": _repeating(study, 1)}
    if study.seasons:
        networks["seasonal-naive"] = _repeating(study, study.seasons[-1])
    lags = {*target_lags(evidence, "screened", 12, study.max_lag), *target_lags(evidence, "seasonal", 2, study.max_lag)}
    taps = {tap for scheme in ("screened", "dead-time") for tap in input_taps(problem, evidence, scheme, 3)}
    networks["linear"] = linear(Layout(len(problem.features), len(problem.targets), tuple(sorted(taps)), tuple(lags)))
    recipe = replace(study.recipe(), strategy="corrected", boost=0, engine="kernel", iterations=20)
    found = []
    for index, (name, network) in enumerate(networks.items()):
        candidate = Candidate(network, "none", recipe, study.spec.seed)
        found.append(Trial(-1 - index, Proposal("baseline", name, candidate), candidate.run(problem)))
    return found


def _repeating(study: Study, lag: int) -> Network:
    targets = len(study.problem.targets)
    wiring = Wiring(len(study.problem.features), targets, Differencing())
    for target, output in enumerate(wiring.readout()):
        wiring.fix(wiring.measured(target, lag), output, 1.0)
    return wiring.finish()
