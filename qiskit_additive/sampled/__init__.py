"""One module for each route that draws random numbers."""

from additive_core.options import Options
from additive_core.routes import Declined


def check_sampling_allowed(options: Options) -> None:
    """A precision of 0 passes, so that its refusal can name one that sampling would meet."""
    if options.method == "exact" and options.epsilon:
        raise Declined("It samples, which needs method='auto'.")
