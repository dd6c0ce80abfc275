"""How the worker and the sink show what they are doing: logs, health and metrics."""
