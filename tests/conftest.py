import re

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# Cases that are slow to compile, of tests whose other cases run the same code.
REPEATS = """
a_combination.(default-array|default-float32|QuasiOrthogonal-(array|pytree)|Orthogonal-(pytree|float32))
a_combination.(Directional-(array|pytree|float32)|Relaxation-(pytree|complex))
both_modes_to_second_order._several
every_strategy_in_reverse.(directional|incremental)
those_of_the_plain_method.(twenty bodies|Toda, three|steady attitude|two rotations)
down_to_very_short_steps.three bodies
paper_values.*\\[(RK33|DP75)
both_invariants_of_the_rigid_body.(Heun33-directional|RK44-relaxation|DP75)
four_invariants_of_rank_three.(directional|orthogonal)
single_precision.*(directional|incremental|orthogonal)-x32
within_the_tolerance.autonomous
agrees_with_forward_mode.DirectAdjoint
through_bounces_in_a_batch.fixed
test_random_programs.[12]
very_short_ones.seven spins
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
