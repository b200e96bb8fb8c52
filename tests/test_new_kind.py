"""The kind that docs/development.md adds is all that a new kind of problem needs."""

import re

import pytest
from helpers import CONTROLLED, ROOT, problem

import lightning_pmsm as pmsm
from lightning_pmsm import formulations


@pytest.mark.parametrize(("sink", "cause"), [(0, None), (8, "a field turns negative")])
def test_one_new_kind_is_chosen_saved_resumed_and_heard_in_the_verdict(monkeypatch, capsys, sink, cause):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "development.md").read_text("utf-8"), re.DOTALL)
    exec(example, names := {})  # noqa: S102
    monkeypatch.setattr(formulations, "KINDS", (names["POSITIVE"], *formulations.KINDS))
    cooling = problem(equations=f"u_t = 0.1*u_xx - {sink}", initial="u = 2 + cos(pi*x)", boundary="u_n = 0", exact=None)
    pmsm.solve(cooling, run_dir="r", trainer={"max_epochs": 2}, **CONTROLLED)
    verdict = pmsm.resume("r", progress=True).summary["verdict"]
    assert (verdict["cause"], verdict["converged"]) == (cause, cause is None)
    assert verdict["lowest"] == pytest.approx(-2.61 if sink else 1, abs=0.2)
    assert "fields=positive" in capsys.readouterr().out
