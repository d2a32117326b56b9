import re

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# Cases that are slow to compile, and whose subject a quicker case or test also has.
REPEATS = """
a_combination.(default-(array|float32|complex)|QuasiOrthogonal|Orthogonal-(array|pytree|float32))
a_combination.(Directional-(array|pytree|float32)|Relaxation-(pytree|complex|float32))
both_modes_to_second_order|second_derivatives_of_an_event_time
every_strategy_in_reverse.(directional|incremental|relaxation)
those_of_the_plain_method.(twenty bodies|six bodies|three bodies in|Toda, three|steady attitude)
those_of_the_plain_method.(two|ten) rotations|bodies_from_other_starts.6
down_to_very_short_steps.three
paper_values.*\\[(SSPRK22|RK33|Heun33|DP75|BSRK85)
both_invariants_of_the_rigid_body.(.*-directional|RK44-relaxation|DP75)
slopes_fill_the_space.rigid_body
four_invariants_of_rank_three.(directional|orthogonal|relaxation)
nobody_published_hold_two_invariants.method1-directional
single_precision.*((directional|incremental|orthogonal)-x32|relaxation-x64)
within_the_tolerance.autonomous
falls_with_the_tolerance.(kepler-DOP853|lotka_volterra-DP75)
event_at_aphelion.options1|event_times_have_derivatives_in_a_batch
agrees_with_forward_mode.DirectAdjoint
agree_with_finite_differences.supplied_loss|match_finite_differences.spin_chain
through_bounces_in_a_batch.fixed|on_the_manifold_and_differentiable.fixed
take_no_further_steps.span[12]
same_steps_with_any_basis.method1
every_invariant_is_held.(many stages|orthogonal|relaxation|small)
test_random_programs.[12]
very_short_ones.(seven spins|nine entries)
""".strip().replace("\n", "|")
# Their subject is round-off or the generated code, so they are always compiled as a user's are.
OPTIMISED = "batch|factorisations|hard_steps|invariants|lean_step|paper|properties|routes|unrolling"


def pytest_addoption(parser):
    explanation = "leave out repeats, and optimise the machine code only where it is tested"
    parser.addoption("--abridged", action="store_true", help=explanation)


def pytest_collection_modifyitems(config, items):
    if config.getoption("abridged"):
        config.hook.pytest_deselected(items=[x for x in items if re.search(REPEATS, x.nodeid)])
        items[:] = [item for item in items if not re.search(REPEATS, item.nodeid)]


@pytest.fixture(autouse=True, scope="module")
def _optimisation(request):
    quick = request.config.getoption("abridged") and not re.search(OPTIMISED, request.path.name)
    jax.config.update("jax_disable_most_optimizations", quick)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(quick))  # for notebooks
        yield
