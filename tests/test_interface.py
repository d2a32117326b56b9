"""What is released stays: names, arguments and status codes. Additions extend these lists."""

import inspect
from pathlib import Path

import pytest

import qojax

METHODS = (
    "SSPRK22 RK33 Heun33 RK44 DP75 BSRK85 SSPRK33 SSPRK104 BS32 Tsit5 DOP853 "
    "ARK324 ARK436 ESDIRK324 ESDIRK436"
)
SIGNATURES = {
    "solve": "f t_span y0 args conserve dissipate mass domain resume "
    "method projection dt steps rtol atol max_dt "
    "max_steps save_at observe dense breaks event max_events "
    "checkpoints diagnostics progress tuned throw",
    "solve_batch": "f t_span y0s args args_axes y0_axes devices throw options",
    "fit": "f ts observed args y0 observe sigma absolute_sigma bounds fixed fit_y0 batch segments "
    "optimizer max_iterations tolerance progress options",
    "Solution": "ts ys t_final y_final status stats events dense carried",
    "Event": "function direction terminal reset",
    "Invariant": "function value enforce",
    "Split": "explicit implicit solve",
    "Tableau": "a b c b_embedded name",
    "AdditiveTableau": "explicit implicit name",
    "QuasiOrthogonal": "basis scale extra_slopes",
    "Orthogonal": "scale",
    "Directional": "embedded",
    "Relaxation": "embedded rescale_time",
    "Step": "t h start y slopes gradients residuals rank tableau",
}


def test_public_names_are_pinned_and_documented():
    others = ["Fit", "Projection", "SolveError", "Status", "problems"]
    assert sorted(qojax.__all__) == sorted([*METHODS.split(), *SIGNATURES, *others])
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in qojax.__all__:
        assert f"`{name}`" in reference or f"::: qojax.{name}\n" in reference, name
    for function in ("solve", "fit"):
        for name in SIGNATURES[function].split():
            assert f"{name}: " in getattr(qojax, function).__doc__, name


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments(name):
    assert list(inspect.signature(getattr(qojax, name)).parameters) == SIGNATURES[name].split()


def test_status_codes():
    names = (
        "SUCCESS EVENT PROJECTION_FAILED NON_FINITE MAX_STEPS STEP_TOO_SMALL STAGE_FAILED "
        "TOO_FEW_STAGES BAD_INPUT ROW_INACCURATE MAX_EVENTS ENDLESS_EVENTS NOT_CONSERVED "
        "UNRESOLVED_JUMP OUT_OF_DOMAIN LEVEL_NOT_REACHED INCONSISTENT HIGHER_INDEX SINGULAR_MASS "
        "STIFF"
    )
    assert [(status.value, status.name) for status in qojax.Status] == [*enumerate(names.split())]
