"""How a solve went, as a release records it. This imports none of the numerical stack."""

import math

from pydantic import BaseModel

_HISTORY_POINTS = 200


class SolverRecord(BaseModel):
    """Its fields are empty where the run's own record was lost."""

    method: str = ""
    passes: int = 0
    sweeps: int = 0  # since the last interruption
    steps: int = 0
    fallbacks: int = 0
    history: list[tuple[int, int, float]] = []  # some of the steps: number, pass and residual

    @staticmethod
    def of(method: str, fallbacks: int, residuals_by_pass: list[list[float]], sweeps: int = 0) -> "SolverRecord":
        """Keep enough evenly spaced steps for a chart, and the last one."""
        steps = []
        for number, residuals in enumerate(residuals_by_pass, 1):
            steps += [(number, residual) for residual in residuals]
        stride = max(math.ceil(len(steps) / _HISTORY_POINTS), 1)
        charted = [(step, *steps[step]) for step in range(len(steps)) if step % stride == 0 or step == len(steps) - 1]
        passes = len(residuals_by_pass)
        return SolverRecord(
            method=method, passes=passes, sweeps=sweeps, steps=len(steps), fallbacks=fallbacks, history=charted
        )
