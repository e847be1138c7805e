"""Reconcile the uppers among themselves, then share each lowest upper's total among its bottoms.

The bottoms follow their base forecasts conditioned on that total (Zambon et al., UAI 2024).
"""

import numpy as np

from daskrecon.distributions.forecasts import MISSING, is_count
from daskrecon.errors import InputError
from daskrecon.flags import Status
from daskrecon.methods.protocol import Batch, Situation
from daskrecon.methods.top_down import counts, gaussians
from daskrecon.methods.top_down.frontier import Frontier, Incompatible
from daskrecon.scores.record import STATUS, Record
from daskrecon.settings import Method


def check(situation: Situation, method: Method) -> None:
    situation.refuse_joint(method)
    situation.refuse_overlap(method)
    n_uppers, families = situation.nesting.n_uppers, situation.families
    over_counts = ~situation.continuous[:, n_uppers:].any(axis=1)
    others = ~np.isin(families, ("gaussian", ""))
    others[over_counts] = False
    for mix, series in np.argwhere(others)[:1]:
        raise InputError(
            "top_down needs every bottom to be a count, or every series to be Gaussian. Here "
            f"{situation.first_continuous_bottom()}, and {situation.name(series)!r} is given as "
            f"{families[mix, series]}. Use gaussian or importance, or set `counts: true` "
            "if the samples or quantiles describe counts."
        )
    if over_counts.any():
        situation.refuse_large_counts(method, situation.reach)
        if (families[:, :n_uppers] == "gaussian").any():
            children = situation.nesting.forests[0].children.values()
            situation.refuse_many_samples(method, sum(below[0] < n_uppers for below in children))


def seconds(situation: Situation) -> float:
    return 1e-3 * situation.nesting.n_uppers + 2e-6 * situation.usual_span


def run(batch: Batch, method: Method, keys: np.ndarray, record: Record) -> None:
    n_uppers = batch.nesting.n_uppers
    frontiers: dict[bytes, Frontier] = {}
    for row in batch.rows:
        kind = batch.forecasts.kind[row]
        informed = kind[:n_uppers] != MISSING
        if informed.tobytes() not in frontiers:
            frontiers[informed.tobytes()] = Frontier.find(batch.nesting, informed)
        reconcile = counts.reconcile if is_count(kind[n_uppers:]).all() else gaussians.reconcile
        try:
            reconcile(batch, method, frontiers[informed.tobytes()], row, keys[row], record)
        except Incompatible:
            record.diagnostics[row, STATUS] = Status.incompatible
