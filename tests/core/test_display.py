"""The tables that a notebook shows. The results are made up, so that nothing has to compile."""

from xml.etree import ElementTree

import jax
import numpy as np

import qjax
from qjax import Solution, Status
from qjax.models import BatchVacation
from qjax.optimize.point import Outcome

QUEUE = BatchVacation(1, 3, 0.5, 2, 0.6, 0.4, batch=qjax.Geometric(2))
MARKUP = "<script>wait & see</script>"


def rows(thing):
    """Each row's other cells, by its first. The table must be well formed."""
    table = ElementTree.fromstring(thing._repr_html_())
    return {first.text: [cell.text for cell in rest] for first, *rest in table.find("tbody")}


def optimum(status, slack):
    rates, solution = {"service_rate": np.array(4.0)}, Solution({}, np.int8(status), 0.0, "roots")
    prices, at_bound, slack = np.array([1.5, 0]), {"service_rate": np.int8(1)}, np.array(slack)
    known = {"status": np.int8(status), "cost": 7.25, "parameters": rates, "nearest": rates, "solution": solution}
    known |= {"slack": slack, "shadow_price": prices, "binding": slack == 0, "at_bound": at_bound, "load": 0.5}
    outcome = Outcome(**dict.fromkeys(Outcome._fields, True) | known)
    return qjax.Optimum(outcome, QUEUE, (MARKUP, "cap"))


def test_a_model_lists_its_parameters():
    shown = rows(QUEUE.replace(arrival_rate=np.arange(1, 1001)))
    assert list(shown) == list(QUEUE.parameters)
    assert shown["service_rate"] == ["μ", "3", QUEUE.parameters["service_rate"].meaning]
    assert shown["batch"][1] == "Geometric(mean=2.0)"
    assert shown["arrival_rate"][1] == "[1, 2, ..., 999, 1000], shape (1000,)"
    assert rows(qjax.Geometric(2)) == {"mean": ["2"]}


def test_a_solution_says_why_points_have_no_answer():
    shown = rows(Solution({MARKUP: np.array([0.25, np.nan])}, np.array([0, 1]), np.array([1e-15, np.nan]), "roots"))
    assert shown[MARKUP] == ["[0.25, nan]"]
    assert shown["status"] == [f"1 OK\n1 UNSTABLE: {Status.UNSTABLE.explanation}"]


def test_a_pytree_of_other_things_falls_back_on_plain_text():
    solution = Solution({"mean_in_system": 1.0}, np.int8(0), 0.0, "roots")
    assert jax.tree.map(str, solution)._repr_html_() is None
    assert rows(jax.tree.map(lambda _: MARKUP, QUEUE))["service_rate"][1] == MARKUP


def test_an_optimum_shows_what_binds():
    shown = rows(optimum(Status.OK, [0, 0.5]))
    assert shown["cost"] == ["7.25", None]
    assert shown["service_rate"] == ["4", "on its upper bound"]
    assert shown[MARKUP] == ["binds", "shadow price 1.5"]
    assert shown["cap"] == ["holds", "with 0.5 to spare"]


def test_no_optimum_shows_only_the_reason():
    none = optimum(Status.INFEASIBLE, [-0.1, 0.5])
    assert rows(none) == {"status": ["INFEASIBLE", none.message]}
    assert MARKUP in none.message


def test_an_array_of_optima():
    shown = rows(jax.tree.map(lambda x: np.stack([x, x]), optimum(Status.OK, [0, 0.5])))
    assert (shown["status"][0], shown["cost"][0], shown[MARKUP][0]) == ("2 OK", "[7.25, 7.25]", "[1.5, 1.5]")
