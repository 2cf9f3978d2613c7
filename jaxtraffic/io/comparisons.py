"""What a result stores of how far a city that was made from roads is from their network."""

from typing import TYPE_CHECKING, Any

from jaxtraffic.city.registry import source_of
from jaxtraffic.io.models import Variable, labelled

if TYPE_CHECKING:
    from jaxtraffic.city.comparison import Comparison


def network_entries(solution: Any, unit: str) -> tuple[dict[str, float], dict[str, Variable]]:
    """Return the entries of the summary and the variables of a solution's comparison with its network, if it has one.

    `unit` is that of the network's costs. All processes must call this.
    """
    source = source_of(solution.problem)
    if source is None:
        return {}, {}
    city = source.city
    comparisons: dict[str, Comparison] = {"free_flow": city.free_flow}
    summary = {"free_flow_trip_error": city.free_flow.mean_trip_error}
    if source.has_zone_trips or solution._model == "pdue":
        comparisons["equilibrium"] = found = city.compare(solution)
        summary |= {
            name: getattr(found, name) for name in ("network_total_cost", "total_cost_error", "mean_trip_error")
        }
    variables = {}
    for name, own in comparisons.items():
        trips = f"{name}_trip"
        variables[f"{name}_volume"] = labelled(trips, own.volume, "volume of the trip")
        variables[f"{name}_network_cost"] = labelled(trips, own.network_cost, "cost in the network", unit)
        variables[f"{name}_city_cost"] = labelled(trips, own.city_cost, "cost in the continuum", unit)
    return summary, variables
