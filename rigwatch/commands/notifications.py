"""`rigwatch notifications test`."""

import socket

import typer

from btpf.errors import DeliveryError, RigwatchError
from rigwatch.options import say, settings_of

commands = typer.Typer()
group = typer.Typer(no_args_is_help=True, help="Check that alerts can reach people.")
commands.add_typer(group, name="notifications")


@group.command("test")
def send_trial(context: typer.Context) -> None:
    """Send a trial message to every recipient, and say which of them it reached.

    Example: rigwatch notifications test
    """
    from connectors.notifications.channel import Message
    from connectors.notifications.recipients import recipients_of

    if not (recipients := recipients_of(settings_of(context).notifications)):
        raise RigwatchError("there is no recipient: set email_to or urls under [notifications]")
    body = f"This is a test from rigwatch on {socket.gethostname()}. Alerts will reach you the same way."
    failed = 0
    for recipient in recipients:
        try:
            recipient.send(Message("Test: rigwatch notifications", body, ()))
        except DeliveryError as error:
            failed += 1
            say(f"Not sent to {recipient.name}: {error}")
        else:
            say(f"Sent to {recipient.name}")
    if failed:
        raise RigwatchError(f"{failed} of {len(recipients)} recipients were not reached")
