"""The env ids. They name their classes in strings, so no vehicle is imported until it is made."""

from typing import Any

import gymnasium as gym

_VEHICLES = {  # name: its package, the steps in an episode, and whether it has a native batch
    "DoubleIntegrator": ("double_integrator", 500, True),
    "Quad": ("quad", 500, True),
    "Crazyflie": ("crazyflie", 576, False),
}


def register_envs() -> None:
    """Register SafeObs<name>-v0, Shielded<name>-v0 and Shielded<name>-v1 for each vehicle."""
    for name, (package, steps, native) in _VEHICLES.items():
        shielded = f"safeshield_envs.entry_points:shielded_{name}"
        ids: list[tuple[str, int, str, dict[str, Any]]] = [
            (f"SafeObs{name}", 0, f"safeshield_envs.{package}:{name}Env", {}),
            (f"Shielded{name}", 0, shielded, {}),
            (f"Shielded{name}", 1, shielded, {"observer": "membership"}),
        ]
        for stem, version, entry_point, options in ids:
            gym.register(
                f"{stem}-v{version}",
                entry_point=entry_point,
                vector_entry_point=f"safeshield_envs.entry_points:batch_{stem}" if native else None,
                max_episode_steps=steps,
                kwargs=options,
            )
        # Gymnasium calls an id out of date if a later version has the same name. A -v0 is not: the policies
        # that were trained on it need it.
        gym.registry[f"Shielded{name}-v1"].name = f"Shielded{name}-v1"
