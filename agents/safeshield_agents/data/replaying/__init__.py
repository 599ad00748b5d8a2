"""Run recorded episodes through a shield that only watches, and report what it made of them."""
