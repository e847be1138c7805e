"""The table of methods."""

from daskrecon.methods import bottom_up, exact, gaussian, importance, top_down
from daskrecon.methods.protocol import Reconciler

METHODS: dict[str, Reconciler] = {
    "bottom_up": Reconciler(bottom_up.check, bottom_up.run, bottom_up.seconds),
    "importance": Reconciler(importance.check, importance.run, importance.seconds),
    "exact": Reconciler(exact.check, exact.run, exact.seconds),
    "top_down": Reconciler(top_down.check, top_down.run, top_down.seconds),
    "gaussian": Reconciler(gaussian.check, gaussian.run, gaussian.seconds),
}
