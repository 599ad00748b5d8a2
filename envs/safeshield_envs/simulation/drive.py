"""A drive that cannot follow every command: it has rate limits, or limits that join its inputs."""

from safeshield.native import call, kernel
from safeshield.stages import actuator
from safeshield_envs.simulation.records import Episode


@kernel
def saturate(limits: actuator.Actuator, work: actuator.Work, episode: Episode) -> None:
    """Replace `episode.command` by the nearest input that the drive can give after `episode.last_command`."""
    for i in range(len(episode.command)):
        work.previous[i] = episode.last_command[i]
        work.input[i] = episode.command[i]
    work.single = False
    call(limits.admit, (limits, work))
    for i in range(len(episode.command)):
        episode.command[i] = episode.last_command[i] = work.input[i]
