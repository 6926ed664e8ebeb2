"""MLflow's view of the stored runs. A failure here costs a warning, never a result."""

from mibench.tracking.content import NOT_PARAMETERS, Status, cell_label
from mibench.tracking.tracker import Tracker
from mibench.tracking.ui import serve_ui

__all__ = ["NOT_PARAMETERS", "Status", "Tracker", "cell_label", "serve_ui"]
