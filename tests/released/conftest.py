"""The stored folders hold users' files, some of which are Python. None is a test."""

collect_ignore_glob = ["stored*/*"]
