"""The reconciled distribution of counts in a nested hierarchy, with no sampling."""

import numpy as np

from daskrecon.distributions.forecasts import Forecasts
from daskrecon.distributions.window import Shelf
from daskrecon.errors import InputError
from daskrecon.flags import Status
from daskrecon.hierarchy.nesting import Tree
from daskrecon.jit import kernel
from daskrecon.methods.counts.messages import record_pmfs, solve
from daskrecon.methods.counts.splitting import draw_forest
from daskrecon.methods.counts.subtotal import ANY_COUNT
from daskrecon.methods.counts.tilts import on_nodes
from daskrecon.methods.protocol import Batch, Situation
from daskrecon.scores.energy import finish_tally, start_tally
from daskrecon.scores.record import LOG_COHERENCE, STATUS, Record
from daskrecon.settings import Method

_INCOMPATIBLE = int(Status.incompatible)


def check(situation: Situation, method: Method) -> None:
    situation.refuse_joint(method)
    if continuous := situation.first_continuous_bottom():
        raise InputError(
            f"exact needs counts at the bottom, but {continuous}. Use gaussian or importance, "
            "or set `counts: true` if its samples or quantiles describe counts."
        )
    situation.refuse_overlap(method)
    # A wide Gaussian is only ever tabulated where the sum of its bottoms lies.
    wide_is_free = (situation.families == "gaussian").all(axis=0)
    sums = situation.nesting.hierarchy.aggregate(situation.mean[situation.nesting.n_uppers :])
    reach = np.where(wide_is_free, np.maximum(situation.mean, sums), situation.reach)
    situation.refuse_large_counts(method, reach)


def seconds(situation: Situation) -> float:
    return 2e-7 * situation.usual_span


def run(batch: Batch, method: Method, keys: np.ndarray, record: Record) -> None:
    _reconcile(batch.nesting.trees[0], batch.weighing, batch.rows, keys, ANY_COUNT, record)


@kernel
def _reconcile(
    tree: Tree,
    forecasts: Forecasts,
    rows: np.ndarray,
    keys: np.ndarray,
    any_count: Shelf,
    record: Record,
) -> None:
    joint, no_leaves = record.joint, np.empty((0, 0))
    for row in rows:
        nodes = on_nodes(tree, forecasts, row, True)
        compatible, up, pmfs = solve(tree, nodes, any_count)
        if not compatible:
            record.diagnostics[row, STATUS] = _INCOMPATIBLE
            continue
        record.diagnostics[row, LOG_COHERENCE] = up.log_mass
        record_pmfs(record.marginals, row, tree.series, pmfs)
        if joint.wanted[row]:
            tally = start_tally(joint, row, 0, joint.n_draws)
            draw_forest(tree, up.messages, keys[row], tally, no_leaves)
            finish_tally(joint, tally)
