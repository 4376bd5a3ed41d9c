"""The one list of routes. A new route is one module in `exact` or `sampled`, and one line here."""

from additive_core.routes import Chooser
from qiskit_additive.exact.batches import Batches
from qiskit_additive.exact.matrix_product import MatrixProduct
from qiskit_additive.exact.norm_bound import NormBound, NormBoundForSamples
from qiskit_additive.exact.propagation import Propagation
from qiskit_additive.exact.statevector import Statevector
from qiskit_additive.exact.truncation import DampedTruncation, FixedTruncation, Truncation
from qiskit_additive.planning.trials import StringByString
from qiskit_additive.sampled.parities import Parities
from qiskit_additive.sampled.paths import Paths
from qiskit_additive.sampled.roulette import Roulette
from qiskit_additive.sampled.shared_stream import SharedStream

CHOOSER = Chooser([])
ROUTES = CHOOSER.routes
# Within a stage they are asked in this order. A trial comes before the offers that it may beat.
ROUTES += [
    DampedTruncation(),
    Propagation(),
    StringByString(CHOOSER),
    Statevector(),
    MatrixProduct(),
    Paths(),
    SharedStream(),
    NormBoundForSamples(),
    Parities(),
    Roulette(),
    Truncation(),
    FixedTruncation(),
    NormBound(),
    Batches(),
]
