"""From a graph back to rules that grow it, so that pruned networks and the sweep's can breed."""

from collections import Counter
from collections.abc import Iterable, Sequence

from narxsearch.evolution.lsystem import Call, Genome, Neuron, Read, Symbol, Word
from narxsearch.evolution.plan import HIDDEN, OUTPUT, Link, Plan


def encode(plan: Plan, targets: int) -> Genome:
    """Return a genome that grows the graph `plan`.

    Taps that several units share become a rule, and so does a run of delays that recurs further back.
    """
    outputs = [f"{OUTPUT}{target + 1}" for target in range(targets)]
    births = _births(plan, outputs)
    rules: dict[Word, int] = {}

    def call(word: Sequence[Symbol]) -> Call:
        if len(word) == 1 and isinstance(word[0], Call):
            return word[0]
        return Call(rules.setdefault(tuple(word), len(rules)))

    def written(taps: Iterable[tuple[str, int]]) -> list[Symbol]:
        runs = _runs(taps)
        alike = Counter((run.source, run.width) for run in runs if run.width > 1 and run.source[0] != HIDDEN)
        word: list[Symbol] = []
        motifs: dict[tuple[str, int], Read] = {}
        for run in runs:
            motif = motifs.setdefault((run.source, run.width), run)
            word.append(Call(call([motif]).rule, run.delay - motif.delay) if alike[run.source, run.width] > 1 else run)
        return word

    readers: dict[tuple[str, int], list[str]] = {}
    for link in sorted(plan.links):
        if births.get(link.source) != link:
            readers.setdefault((link.source, link.delay), []).append(link.unit)
    shared: dict[tuple[str, ...], list[tuple[str, int]]] = {}
    for tap, units in readers.items():
        shared.setdefault(tuple(units), []).append(tap)
    motifs = {units: taps for units, taps in shared.items() if len(units) * len(taps) > len(units) + len(taps)}

    def neuron(name: str, delay: int) -> Neuron:
        own = [tap for units, taps in shared.items() if name in units and units not in motifs for tap in taps]
        word = written(own) + [call(written(taps)) for units, taps in motifs.items() if name in units]
        word += [neuron(link.source, link.delay) for link in births.values() if link.unit == name]
        return Neuron(name, plan.units.get(name, "linear"), (call(word),), delay)

    axiom = tuple(neuron(output, 0) for output in outputs)
    return Genome(axiom, tuple(rules), plan.difference, plan.smoothing).tidied()


def _births(plan: Plan, outputs: list[str]) -> dict[str, Link]:
    """Return, for each hidden unit, its link nearest to an output. It is written in the brackets of that reader."""
    births: dict[str, Link] = {}
    links = sorted((link for link in plan.links if link.source in plan.units), key=lambda link: (link.delay, link))
    reached = set(outputs)
    while fresh := [link for link in links if link.unit in reached and link.source not in reached]:
        for link in fresh:
            if link.delay == fresh[0].delay:
                reached.add(births.setdefault(link.source, link).source)
    return births


def _runs(taps: Iterable[tuple[str, int]]) -> list[Read]:
    """Merge consecutive delays of one source into single `Read` symbols."""
    runs: list[Read] = []
    for source, delay in sorted(taps):
        if runs and (runs[-1].source, runs[-1].delay + runs[-1].width) == (source, delay):
            runs[-1] = runs[-1]._replace(width=runs[-1].width + 1)
        else:
            runs.append(Read(source, delay))
    return runs
