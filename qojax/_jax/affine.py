"""Tell from its operations that a function is affine, so that one Newton step solves a stage."""

from jax.extend import core

from .primitives import evaluate
from .traced import Traced

_LINEAR_IN_ALL = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "reduce_window_sum", "cumsum", "fft"),
    *("conj", "real", "imag", "complex", "concatenate", "stack", "unstack", "split", "pad"),
    *("slice", "copy", "reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "tile"),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
_INDEXED = {"select_n", "gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"}
# These only add, multiply and move their floating-point operands.
POLYNOMIAL = _LINEAR_IN_ALL | _PRODUCTS | _INDEXED


def is_affine(function: Traced) -> bool:
    """Whether f(t, y) is sure to be affine in y. Any operation not known here means no."""
    degrees = [0] * len(function.constants) + [0, 1]
    return max(evaluate(function.jaxpr, degrees, _degrees, lambda *_: 0)) <= 1


def _degrees(equation: core.JaxprEqn, operands: list[int]) -> list[int]:
    """In y, of its results. 2 stands for anything but a constant or a line, such as an index."""
    name, degree = equation.primitive.name, max(operands, default=0)
    if name == "jit":
        return evaluate(equation.params["jaxpr"], operands, _degrees, lambda *_: 0)
    if name == "convert_element_type":
        linear = equation.params["new_dtype"].kind in "fc"
    elif name in _PRODUCTS:
        linear = sum(operands) == 1
    else:
        linear = not operands[1] if name == "div" else name in POLYNOMIAL
    return [degree if linear or not degree else 2] * len(equation.outvars)
