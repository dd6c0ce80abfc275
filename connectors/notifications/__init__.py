"""Telling people of alerts."""

from connectors.notifications.notifier import Notifier

__all__ = ["Notifier"]
