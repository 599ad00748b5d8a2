"""Running policies on envs, and summing up the episodes: what every command that measures is built on."""
