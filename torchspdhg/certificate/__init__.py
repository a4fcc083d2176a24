"""The certificate: an upper bound on how far the objective is above the optimum, by weak duality.

For any duals `y` with `−Aᵀy` in the domain of `g*`, the optimum is at least `−Σ fᵢ*(yᵢ) − g*(−Aᵀy)`.

- `_gap` decides when to try, and keeps the best bound.
- `_forecast` foresees cheaply when a try will succeed.
- `_polish` brings a copy of the duals near to feasibility, with the help of `_sweeps` and `_slow_modes`.
- `_repair` makes them feasible, and evaluates the bound. Only this step must be exact.
- `_rounding` evaluates the objective, with the allowances for rounding.
- `_conditions` refuses what would void the certificate.

All of it is written in the passes of `storage`, so a whole volume and one in slabs get the same certificate.
"""

from torchspdhg.certificate._gap import Gap
from torchspdhg.certificate._terms import Terms

__all__ = ["Gap", "Terms"]
