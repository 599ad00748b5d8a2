"""The kernels that run in each period: steps 7 to 9 of docs/predictive-proof.md."""
