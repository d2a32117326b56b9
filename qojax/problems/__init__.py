"""Ready test problems, with their invariants and, where known, exact solutions.

```python
p = qojax.problems.kepler(eccentricity=0.5)
sol = qojax.solve(p.f, p.t_span, p.y0, args=p.args, conserve=p.conserve, dt=0.01)
error = sol.y_final - p.exact(p.t_span[1])
```
"""

from ._chains import rigid_chain, spin_chain
from ._entropy import dissipated_exponential_entropy, exponential_entropy
from ._matrices import attitude, propagator
from ._orbits import kepler, outer_solar_system
from ._oscillators import duffing, henon_heiles, pendulum
from ._paper import burgers, linear_dissipative, nonlinear_oscillator, rigid_body
from ._populations import lotka_volterra, lotka_volterra_3d
from ._problem import Problem
from ._solitons import kdv, nonlinear_schrodinger

__all__ = [
    "Problem",
    "attitude",
    "burgers",
    "dissipated_exponential_entropy",
    "duffing",
    "exponential_entropy",
    "henon_heiles",
    "kdv",
    "kepler",
    "linear_dissipative",
    "lotka_volterra",
    "lotka_volterra_3d",
    "nonlinear_oscillator",
    "nonlinear_schrodinger",
    "outer_solar_system",
    "pendulum",
    "propagator",
    "rigid_body",
    "rigid_chain",
    "spin_chain",
]
