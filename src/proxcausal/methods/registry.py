"""Methods by name."""

from proxcausal._errors import DataError, suggestion
from proxcausal.methods.auto import Auto
from proxcausal.methods.backdoor import Backdoor, Unadjusted
from proxcausal.methods.base import Method
from proxcausal.methods.discrete import Discrete
from proxcausal.methods.linear import LinearProximal
from proxcausal.methods.pkipw import PKIPW
from proxcausal.methods.pmmr import PMMR
from proxcausal.methods.treatment_bridge import TreatmentBridge
from proxcausal.methods.two_stage import KNC, KPV

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        Auto(),
        TreatmentBridge(),
        KPV(),
        PMMR(),
        KNC(),
        PKIPW(),
        LinearProximal(),
        Discrete(),
        Backdoor(),
        Unadjusted(),
    )
}


def as_method(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise DataError(f"There is no method {method!r}. {suggestion(str(method), METHODS)}")
    return METHODS[method]
