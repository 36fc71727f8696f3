"""The master: a small model that stands in for the full one, with its distance from it. See docs/architecture.md."""
