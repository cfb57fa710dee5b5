"""Where a sweep's time goes: a profiler's trace, summed by the named scopes of the kernels."""

import gzip
import json
import operator
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from pathlib import Path

import jax

from lamb_long.api import interpret, with_defaults
from lamb_long.data import Panel
from lamb_long.inference.mcmc.chains import propose
from lamb_long.inference.mcmc.runner import block_arguments
from lamb_long.inference.mcmc.runs import SamplerRun, sample
from lamb_long.kernels.mcmc.chain import BLOCK_LENGTH, advance
from lamb_long.runtime import compiled
from lamb_long.runtime.devices import find_devices

from .timing import SHORT_FIT, Bench, Row, floor, paper_panel, pbc_panel, seconds

OTHER = "other"
_PLUMBING = ("while", "body", "cond", "closed_call")
_CONTAINER = re.compile(r" (while|conditional|call)\(")


def _scope(instruction: str) -> str | None:
    """The outermost named scope. An op_name is a path that ends in a primitive."""
    path = re.search(r'op_name="([^";]*)', instruction)
    parts = path[1].split("/")[:-1] if path else []
    return next((part for part in parts if part.isidentifier() and part not in _PLUMBING), None)


def scopes(hlo: str) -> dict[str, str]:
    """The scope of each instruction, but for loops and calls, whose time is that of their parts.

    A fusion with no scope of its own takes the commonest among its instructions.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", hlo, re.M | re.S))
    found = {}
    for name, text in re.findall(r"^ +(?:ROOT )?%(\S+) = (.*)", hlo, re.M):
        if not _CONTAINER.search(text):
            callee = re.search(r"calls=%([\w.-]+)", text)
            inside = bodies.get(callee[1], "").splitlines() if callee else []
            votes = Counter(filter(None, map(_scope, inside)))
            found[name] = _scope(text) or max(votes, key=votes.__getitem__, default=OTHER)
    return found


def _trace(action: Callable[[], object], scope_of: dict[str, str]) -> Counter[str]:
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, create_perfetto_trace=True):
            action()
        trace = next(Path(folder).rglob("perfetto_trace.json.gz"))
        events = json.loads(gzip.decompress(trace.read_bytes()))["traceEvents"]
    totals: Counter[str] = Counter()
    for event in events:
        if event.get("ph") == "X" and (scope := scope_of.get(event.get("args", {}).get("hlo_op"))):
            totals[scope] += event["dur"]
    return totals


def _shares(action: Callable[[], object], hlo: str, repeats: int) -> dict[str, float]:
    """Tracing slows a sweep, so only proportions are taken from it: each scope at its best."""
    scope_of = scopes(hlo)
    best = reduce(operator.and_, (_trace(action, scope_of) for _ in range(repeats)))
    return {scope: total / best.total() for scope, total in best.items()}


def _profile(bench: Bench, name: str, panel: Panel) -> Iterator[Row]:
    devices = find_devices(bench.device)[:1]
    run = SamplerRun(
        *interpret(with_defaults(dict(data=panel, id="", time="", **SHORT_FIT))), devices
    )
    sample([run])
    chain = run.chains[0]
    chain.settings = replace(chain.settings, num_samples=10 * chain.settings.num_samples)
    with jax.enable_x64(True):
        arguments = jax.device_put(block_arguments(chain), devices[0])
        step = compiled.executable(advance, arguments, devices, keep_effects=False)

        def block() -> object:
            return jax.block_until_ready(step(*arguments))

        scan = min(seconds(block) for _ in range(5 * bench.repeats))
        shares = _shares(block, step.as_text(), bench.repeats)  # type: ignore[attr-defined]
        carry, record = step(*arguments)

        def host() -> None:
            chain.finish_block(carry, jax.device_get(record), *propose([chain], [carry]))
            chain.progress = chain.progress.joined()

        parts = {scope: share * scan for scope, share in shares.items()} or {"the scan": scan}
        parts["split-merge and keeping draws"] = min(seconds(host) for _ in range(5))
    total, lowest = sum(parts.values()), floor(bench)
    for part, time in sorted(parts.items(), key=lambda item: -item[1]):
        each = time / BLOCK_LENGTH
        detail = f"{1e6 * each:.0f} µs a sweep, {each / lowest:.2f} floors"
        yield Row(f"{name}: {part.replace('_', ' ')}", f"{time / total:.0%}", detail=detail)


def by_block(bench: Bench) -> Iterator[Row]:
    """Each block's share of a sweep, on the paper's largest cell and on PBC."""
    yield from _profile(bench, "103 features", paper_panel())
    yield from _profile(bench, "PBC", pbc_panel())
