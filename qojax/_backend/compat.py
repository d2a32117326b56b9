"""Every use of JAX's internals: jaxprs, primitives and their parameters, across its versions."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.core
from jax.extend import backend, core, source_info_util
from jax.interpreters import ad, batching, mlir, partial_eval

ClosedJaxpr = core.ClosedJaxpr  # from 0.12 on, `Jaxpr` itself  # pyright: ignore

Jaxpr = core.Jaxpr
Equation = core.JaxprEqn
Variable = core.Var
Literal = core.Literal
trace_state, register_cache = core.get_opaque_trace_state, backend.register_backend_cache
bodies_in, eagerly = core.jaxprs_in_params, jax.core.eval_context
Zero, as_function = ad.Zero, core.jaxpr_as_fun
instantiate, is_unknown = ad.instantiate_zeros, ad.is_undefined_primal
PASS = "qojax_passes"  # the name of the `jit` call round a time loop

ELEMENTWISE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clamp complex conj cos cosh div
    eq erf erfc exp exp2 expm1 floor ge gt imag integer_pow is_finite le log log1p log2 logistic lt
    max min mul ne neg not one_minus_square or pow real rem round rsqrt select_n sign sin sinh sqrt
    square sub tan tanh xor""".split()  # noqa: SIM905
)
# Calls that equal their body once differentiation is done, and the parameter that holds the body.
_CALLS = {
    **{"jit": "jaxpr", "closed_call": "call_jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr"},
    **{
        "custom_jvp_call": "call_jaxpr",
        "custom_vjp_call": "call_jaxpr",
        "eval_jaxpr": "call_jaxpr",
    },
}


class Target(NamedTuple):
    """What a program is being lowered for."""

    cpu: bool = False
    devices: int = 1
    partitioned: bool = False  # XLA spreads the operands over the devices by itself
    keep: Callable[[Any], None] | None = None  # ties an object's life to the executable, if it can


def primitive(
    name: str,
    types: Callable,
    expand: Callable | None = None,
    jvp: Callable | None = None,
    batch: Callable | None = None,
    transpose: Callable | None = None,
) -> core.Primitive:
    """Define a primitive whose results `expand(target, *operands, **params)` computes."""
    new = core.Primitive(name)
    new.multiple_results = True
    new.def_effectful_abstract_eval(types)
    if expand is None:
        return new

    def lowering(cpu: bool, context: Any, *operands: Any, **params: Any) -> Any:
        module = context.module_context
        devices = getattr(module.axis_context, "num_devices", 1)
        stays = cpu and devices == 1 and not module.lowering_parameters.for_export
        mapped = getattr(getattr(module.axis_context, "mesh", None), "size", 1)  # by `shard_map`
        target = Target(
            cpu, max(devices, mapped), devices > 1, module.add_keepalive if stays else None
        )
        return mlir.lower_fun(partial(expand, target))(context, *operands, **params)

    def batching_rule(_: Any, operands: Sequence, axes: Sequence, **params: Any) -> tuple:
        if batch and any(axis is not None for axis in axes):
            return batch(operands, axes, **params)
        return (results := new.bind(*operands, **params)), [None] * len(results)

    new.def_impl(partial(expand, Target(cpu=True)))
    mlir.register_lowering(new, partial(lowering, False))
    mlir.register_lowering(new, partial(lowering, True), platform="cpu")
    batching.fancy_primitive_batchers[new] = batching_rule
    if jvp is not None:
        ad.primitive_jvps[new] = jvp
    if transpose is not None:
        ad.primitive_transposes[new] = transpose
    return new


def opened(function: Any) -> core.Jaxpr:
    """Return the jaxpr inside a closed one."""
    return function if isinstance(function, core.Jaxpr) else function.jaxpr


def with_constants_as_arguments(closed: ClosedJaxpr) -> core.Jaxpr:
    old = opened(closed)
    names = old.debug_info.with_unknown_names()
    return core.Jaxpr([], [*old.constvars, *old.invars], old.outvars, old.eqns, old.effects, names)


def pruned(jaxpr: core.Jaxpr, keep: list[bool]) -> tuple[core.Jaxpr, list[bool]]:
    """Drop dead code and unused arguments not in `keep`. Return the jaxpr and which remain."""
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), keep)


def source_line(equation: core.JaxprEqn) -> str:
    return source_info_util.summarize(equation.source_info)


def with_plain_scans() -> Any:
    """Under `jax_scan3` a scan carries mutable references, which no back end here can read."""
    flag = jax.config._value_holders.get("jax_scan3")
    return flag(False) if flag is not None else contextlib.nullcontext()  # pyright: ignore


def is_being_traced() -> bool:
    with eagerly():
        outside = trace_state()
    return trace_state() != outside


def is_being_compiled() -> bool:
    """Return whether the caller is under `jit`, or in the body of one of JAX's loops."""
    return is_being_traced() and isinstance(jax.device_put(0), jax.core.Tracer)


def with_rows(aval: Any, count: int) -> Any:
    return core.unmapped_aval(count, 0, aval)


def explicit_mesh(*avals: Any) -> Any:
    """Return the mesh of these types or of the context, if its axes show in types. Else None."""
    meshes = [jax.sharding.get_abstract_mesh(), *(x.sharding.mesh for x in avals)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def with_spec(aval: Any, mesh: Any, *spec: Any) -> Any:
    return aval.update(sharding=jax.NamedSharding(mesh, jax.P(*spec)))


def without_dead_code(closed: ClosedJaxpr) -> ClosedJaxpr:
    jaxpr, _ = partial_eval.dce_jaxpr(opened(closed), [True] * len(closed.out_avals), True)
    return ClosedJaxpr(jaxpr, closed.consts)


def equations(function: Any) -> Iterator[core.JaxprEqn]:
    """Yield the equations of a jaxpr, and of all jaxprs nested in it."""
    for equation in function.eqns:
        yield equation
        for body in core.jaxprs_in_params(equation.params):
            yield from equations(body)


def avals_of(variables: Sequence) -> list:
    return [variable.aval for variable in variables]


def is_read(function: Any, variable: core.Var) -> bool:
    jaxpr = opened(function)
    atoms = itertools.chain(jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns))
    return any(atom is variable for atom in atoms)


def called(equation: core.JaxprEqn) -> core.Jaxpr | ClosedJaxpr | None:
    """The body of a plain call."""
    return equation.params.get(_CALLS.get(equation.primitive.name, ""))


def contains(jaxpr: core.Jaxpr, name: str) -> bool:
    """Whether the primitive of that `name` occurs, at any depth."""
    return any(equation.primitive.name == name for equation in equations(jaxpr))


def lacks_forward_mode(jaxpr: core.Jaxpr) -> bool:
    """Whether the jaxpr calls a `jax.custom_vjp` function, in the old form or the new."""
    kinds = ((e.primitive.name, type(e.params.get("_prim")).__name__) for e in equations(jaxpr))
    return any(name == "custom_vjp_call" or kind.startswith("CustomVJP") for name, kind in kinds)


def cpu_branch(equation: core.JaxprEqn) -> ClosedJaxpr | None:
    """The branch that a `lax.platform_dependent` takes on a CPU."""
    platforms = equation.params.get("branches_platforms") or ()
    pairs = zip(platforms, equation.params.get("branches", ()), strict=False)
    return next((branch for names, branch in pairs if names is None or "cpu" in names), None)


def scan_counts(equation: core.JaxprEqn) -> tuple[int, int] | None:
    """How many of a scan's operands are constants, and how many are carried."""
    params = equation.params
    if "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    try:  # from JAX 0.11 on
        constants, carry, _ = (len(list(part)) for part in params["ft_in"].unpack())
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    return constants, carry


def evaluate(function: Any, arguments: Sequence, rule: Callable, constant: Callable) -> list:
    """Run a jaxpr, closed or not, with `rule(equation, operands)` and `constant(value, aval)`."""
    jaxpr, constants = opened(function), getattr(function, "consts", ())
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
