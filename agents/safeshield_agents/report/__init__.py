"""Self-contained HTML reports, assembled from tables and Matplotlib figures."""

from safeshield_agents.report.figures import COLORS, new_figure, plain_text, save_figure
from safeshield_agents.report.page import Block, Picture, Section, Table, write_report

__all__ = [
    "COLORS",
    "Block",
    "Picture",
    "Section",
    "Table",
    "new_figure",
    "plain_text",
    "save_figure",
    "write_report",
]
