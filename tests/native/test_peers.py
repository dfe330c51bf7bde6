import pytest
from accuracy import judge
from cases import Case, workdays
from peers import Clarabel, Layers

from tests.sets.table import close


@pytest.mark.parametrize("kl", [False, True])
@pytest.mark.parametrize("peer", [Clarabel, lambda case, days: Layers(case, "Clarabel", days)])
def test_the_benchmarks_peers_solve_our_problem(peer, kl):
    case = Case(workdays(2, 5, 12), 0.3 if kl else None, kl)
    layer = case.layer()
    objective, violation = judge(layer, case.days, peer(case, 2)(1e-9)[0])
    close(objective, layer(case.days).objective, 1e-6)
    assert violation.max() < 1e-6
