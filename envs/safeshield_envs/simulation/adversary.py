"""The noise that hides the nearest danger, and the disturbance that pushes towards it."""

from safeshield.native import call, items, kernel, math, scratch
from safeshield_envs.simulation.records import Plant, Point, Work, Worst


@kernel
def aim(plant: Plant, point: Point, worst: Worst, work: Work, nearest: int) -> None:
    """Choose both against one constraint h ≥ 0.

    A state matters by how much it raises h a moment later: ∂h/∂x·(I + τ·A)ⁿ, for the linearised dynamics A,
    a sub-step τ and n states. So a velocity or a tilt counts, though h reads only the position.
    """
    constraint = items(plant.constraints)[nearest]
    call(constraint.gradient, (point, constraint, work.gradient))
    call(plant.jacobians, (point, work.jacobians))
    effect, change, model = work.gradient.value, scratch(work.gradient.value), work.jacobians
    for _ in range(len(effect)):
        for k in range(len(effect)):
            change[k] = 0.0
        for i in range(len(effect)):
            if effect[i] != 0:
                for k in range(len(effect)):
                    change[k] += effect[i] * model.dynamics[i, k]
        for k in range(len(effect)):
            effect[k] += plant.dt / plant.substeps * change[k]

    for j in range(len(worst.noise)):
        seeming = 0.0
        for i in range(len(effect)):
            seeming += effect[i] * model.noise[i, j]
        worst.noise[j] = -1.0 if seeming < 0 else 1.0
    squares = 0.0
    for j in range(len(worst.disturbance)):
        harm = 0.0
        for i in range(len(effect)):
            harm -= effect[i] * model.disturbance[i, j]
        worst.disturbance[j] = harm if math.isfinite(harm) else 0.0
        squares += worst.disturbance[j] * worst.disturbance[j]
    for j in range(len(worst.disturbance)):
        length = math.sqrt(squares) if plant.disturbance.in_ball else abs(worst.disturbance[j])
        worst.disturbance[j] /= max(length, 1e-300)
