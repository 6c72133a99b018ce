"""The built-in queues."""

from qjax.models.batch_vacation import BatchVacation
from qjax.models.deterministic_balking import DeterministicBalking
from qjax.models.general_service.queue import GeneralService
from qjax.models.impatient_vacation import ImpatientVacation
from qjax.models.multi_server.queue import MultiServer
from qjax.models.multi_server_retrial import MultiServerRetrial
from qjax.models.phase_type_queue.queue import PhaseTypeQueue
from qjax.models.qbd import QBD
from qjax.models.retrial_vacation import RetrialVacation
from qjax.models.slotted_retrial import SlottedRetrial

__all__ = [
    "QBD",
    "BatchVacation",
    "DeterministicBalking",
    "GeneralService",
    "ImpatientVacation",
    "MultiServer",
    "MultiServerRetrial",
    "PhaseTypeQueue",
    "RetrialVacation",
    "SlottedRetrial",
]
