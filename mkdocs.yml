site_name: SafeShield
site_description: Safe reinforcement learning when the state cannot be seen
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
hooks: [docs/hooks.py]
exclude_docs: hooks.py
validation: {anchors: warn, omitted_files: warn}
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true, toc_depth: 3}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., envs, agents]
          options:
            extensions: [docs/hooks.py:FenceExamples]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_", "!^(build|pairs|resolve|how_to_change)$"]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
nav:
  - Start:
      - index.md
      - concepts.md
      - tutorial.md
      - changelog.md
  - Your robot:
      - own-system.md
      - mujoco.md
      - actuators.md
      - barriers.md
      - shield.md
      - predictive.md
      - wrappers.md
      - checking.md
      - export.md
  - Bounds:
      - bounds.md
      - logs.md
  - Experiments:
      - envs.md
      - crazyflie.md
      - command.md
      - training.md
      - formats.md
  - Results:
      - results.md
      - paper.md
  - Proofs:
      - guarantee.md
      - predictive-proof.md
      - nonlinear-proof.md
  - Reference:
      - api.md
      - extending.md
      - architecture.md
