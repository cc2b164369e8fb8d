"""The admin listener: health, metrics, purges, explanations and the dashboard."""
