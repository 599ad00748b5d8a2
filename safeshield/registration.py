"""The env ids. They name their classes in strings, so no vehicle is imported until it is made."""

import gymnasium as gym

_VEHICLES = {  # name: its package, the steps in an episode, and whether it has a native batch
    "DoubleIntegrator": ("double_integrator", 500, True),
    "Quad": ("quad", 500, True),
    "Crazyflie": ("crazyflie", 576, False),
}


def register_envs() -> None:
    """Register SafeObs<name>-v0 and Shielded<name>-v0 for each vehicle."""
    for name, (package, steps, native) in _VEHICLES.items():
        entry_points = {
            f"SafeObs{name}": f"safeshield_envs.{package}:{name}Env",
            f"Shielded{name}": f"safeshield_envs.entry_points:shielded_{name}",
        }
        for stem, entry_point in entry_points.items():
            gym.register(
                f"{stem}-v0",
                entry_point=entry_point,
                vector_entry_point=f"safeshield_envs.entry_points:batch_{stem}" if native else None,
                max_episode_steps=steps,
            )
