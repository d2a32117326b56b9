"""What qojax knows of JAX's primitives and their parameters, and how it walks a jaxpr."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend import core

ClosedJaxpr = core.ClosedJaxpr  # from 0.12 on, `Jaxpr` itself  # pyright: ignore

# The names of qojax's own markers: three `jit` calls and a primitive.
HOT_LOOP, SUMS, ALONE, SELDOM = "qojax_hot_loop", "qojax_sums", "qojax_alone", "qojax_seldom"

ELEMENTWISE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clamp complex conj cos cosh div
    eq erf erfc exp exp2 expm1 floor ge gt imag integer_pow is_finite le log log1p log2 logistic lt
    max min mul ne neg not one_minus_square or pow real rem round rsqrt select_n sign sin sinh sqrt
    square sub tan tanh xor""".split()  # noqa: SIM905
)
# Calls that mean no more than their body once all differentiation is done, and where that is.
_CALLS = {
    **{"jit": "jaxpr", "closed_call": "call_jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr"},
    **{"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"},
}
_SCATTER = "update_jaxpr update_consts dimension_numbers indices_are_sorted unique_indices mode"
_PARAMETERS = {
    **dict.fromkeys(("reduce_sum", "reduce_prod", "reduce_max", "reduce_min"), "axes"),
    **dict.fromkeys(("reduce_and", "reduce_or"), "axes"),
    **dict.fromkeys(("scatter", "scatter-add"), _SCATTER),
    **dict.fromkeys(("squeeze", "rev"), "dimensions"),
    **dict.fromkeys(("stack", "unstack"), "axis"),
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "cond": "branches",
    "convert_element_type": "new_dtype weak_type",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "gather": "dimension_numbers slice_sizes unique_indices indices_are_sorted mode fill_value",
    "integer_pow": "y",
    "iota": "dtype shape dimension",
    "pad": "padding_config",
    "reduce": "computation jaxpr dimensions",
    "reshape": "new_sizes dimensions",
    "round": "rounding_method",
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out",
    "slice": "start_indices limit_indices strides",
    "split": "sizes axis",
    "tile": "reps",
    "transpose": "permutation",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
}


def has_known_parameters(equation: core.JaxprEqn) -> bool:
    """Whether every parameter that is set is one that the rules read."""
    known = _PARAMETERS.get(equation.primitive.name, "").split()
    given = {name for name, value in equation.params.items() if value is not None}
    return given.issubset(known)


def avals_of(variables: Sequence) -> list:
    return [variable.aval for variable in variables]


def called(equation: core.JaxprEqn) -> core.Jaxpr | ClosedJaxpr | None:
    """The body of a plain call."""
    return equation.params.get(_CALLS.get(equation.primitive.name, ""))


def reshards_a_scalar(equation: core.JaxprEqn) -> bool:
    """That changes nothing. Under `shard_map` JAX does it to the zeros in a gradient."""
    return equation.primitive.name == "reshard" and getattr(equation.invars[0].aval, "size", 0) == 1


def contains(jaxpr: core.Jaxpr, name: str) -> bool:
    """Whether the primitive of that `name` occurs, at any depth."""
    return any(e.primitive.name == name for e in jaxpr.eqns) or any(
        contains(inner, name) for inner in core.subjaxprs(jaxpr)
    )


def cpu_branch(equation: core.JaxprEqn) -> ClosedJaxpr | None:
    """The branch that a `lax.platform_dependent` takes on a CPU."""
    platforms = equation.params.get("branches_platforms") or ()
    pairs = zip(platforms, equation.params.get("branches", ()), strict=False)
    return next((branch for names, branch in pairs if names is None or "cpu" in names), None)


def scan_counts(equation: core.JaxprEqn) -> tuple[int, int] | None:
    """How many of a scan's operands are constants, and how many are carried."""
    params = equation.params
    if not has_known_parameters(equation):
        return None
    if "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    try:  # from JAX 0.11 on
        constants, carry, _ = (len(list(part)) for part in params["ft_in"].unpack())
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    return constants, carry


def evaluate(function: Any, arguments: Sequence, rule: Callable, constant: Callable) -> list:
    """Run a jaxpr, closed or not, with `rule(equation, operands)` and `constant(value, aval)`."""
    jaxpr, constants = getattr(function, "jaxpr", function), getattr(function, "consts", ())
    known = {v: constant(c, v.aval) for v, c in zip(jaxpr.constvars, constants, strict=True)}
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atoms: Sequence) -> list:
        return [constant(v.val, v.aval) if isinstance(v, core.Literal) else known[v] for v in atoms]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, rule(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def apply_equation(equation: core.JaxprEqn, operands: list) -> list:
    """Evaluate one equation of a jaxpr."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]
