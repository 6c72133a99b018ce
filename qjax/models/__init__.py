"""The built-in queues."""

from qjax.models.batch_vacation import BatchVacation
from qjax.models.deterministic_balking import DeterministicBalking
from qjax.models.general_service import GeneralService
from qjax.models.impatient_vacation import ImpatientVacation
from qjax.models.multi_server import MultiServer
from qjax.models.retrial_vacation import RetrialVacation
from qjax.models.slotted_retrial import SlottedRetrial

__all__ = [
    "BatchVacation",
    "DeterministicBalking",
    "GeneralService",
    "ImpatientVacation",
    "MultiServer",
    "RetrialVacation",
    "SlottedRetrial",
]
