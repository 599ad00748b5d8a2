"""The approaches that turn each barrier into a row of a QP. docs/guarantee.md has their proof."""
