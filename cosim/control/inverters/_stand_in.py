"""A controller that a search in hindsight may ask about any slot, in any order."""

from copy import copy, deepcopy

from cosim.control.inverters._adapter import UsersController
from cosim.control.inverters._base import Controller
from cosim.control.inverters._registry import controller_class
from cosim.core._step import Decision, View
from cosim.models._lindistflow import LinearModels

_REMEMBERED_SLOTS = 2000


class _Holding(Controller):
    """Asks a copy of the user's controller once a slot, since no bank changes its answer."""

    def __init__(self, users: UsersController, models: LinearModels) -> None:
        super().__init__(models, users.scenario)
        self._copy = copy(users)
        self._copy.own = deepcopy(users.own)
        self._answers: dict[int, Decision] = {}

    def decide(self, view: View) -> Decision:
        index = view.slot.index
        if index not in self._answers:
            self._answers[index] = self._copy.decide(view)
            if len(self._answers) > _REMEMBERED_SLOTS:
                del self._answers[next(iter(self._answers))]
        return self._answers[index]


def stand_in(controller: Controller, models: LinearModels) -> tuple[Controller, str]:
    """Return one that answers a move of the banks as the run's does, and its name."""
    scenario = controller.scenario
    if isinstance(controller, UsersController) and controller.response == "hold":
        try:
            return _Holding(controller, models), scenario.inverters
        except Exception:  # A user's object may hold a socket or a lock, and fail in any way.
            pass
    # The cones reach nearly the setpoints of `corrected`, at many times its cost.
    name = {"hold": "off", "optimise": "corrected", "voltvar": "voltvar"}[controller.response]
    name = "lindistflow" if scenario.inverters == "lindistflow" else name
    return controller_class(name)(models, scenario), name
