"""Slack and Teams. apprise reads their addresses, and the messages are laid out here as each service documents."""

import json
import re
from html import escape
from typing import Any, Final

import requests

from btpf.errors import DeliveryError
from connectors.notifications.answers import refusal
from connectors.notifications.channel import Channel, Message, explain_connection_error

_SLACK_ATTACHMENT_CHARACTERS: Final = 7_500  # Slack cuts at 8,000
_SLACK_COLOURS: Final = {None: "good", "info": "#439fe0", "warning": "warning", "critical": "danger"}
_TEAMS_CARD_BYTES: Final = 24_000  # Teams refuses about 28 KB, with what the workflow adds
_TEAMS_COLOURS: Final = {None: "Good", "info": "Default", "warning": "Warning", "critical": "Attention"}
_RETIRED: Final = (
    ". Teams retired its addresses at logic.azure.com in November 2025: copy the present address from the workflow"
)


def chat_channel(service: Any) -> Channel | None:
    """The channel for an apprise service that is Slack or Teams. None leaves the service to apprise."""
    if getattr(service, "template", None):  # the user's own layout
        return None
    if type(service).__name__ == "NotifyWorkflows":
        return Teams(service)
    if type(service).__name__ == "NotifySlack" and service.mode in ("hook", "gov-hook", "bot"):
        (channel,) = service.channels
        # apprise looks up a person who is named by e-mail address.
        return Slack(service) if channel is None or re.fullmatch(r"[+#@]?[\w-]+", channel) else None
    return None


class Slack:
    """The channel to an incoming webhook, or to one conversation of a bot."""

    def __init__(self, service: Any) -> None:
        self._service, self._headers = service, {}
        if service.mode == "bot":
            self.address = service.api_url.format("chat.postMessage")
            self._headers = {"Authorization": f"Bearer {service.access_token}"}
        else:
            root = service.webhook_gov_url if service.mode == "gov-hook" else service.webhook_url
            self.address = f"{root}/{service.token_a}/{service.token_b}/{service.token_c}"

    def fits(self, message: Message) -> bool:
        return len(self._text(message)) <= _SLACK_ATTACHMENT_CHARACTERS

    def send(self, message: Message) -> None:
        title = escape(message.title, quote=False)
        attachment = {"fallback": title, "text": self._text(message), "color": _SLACK_COLOURS[message.severity]}
        # The top-level text is what a phone's notification shows.
        payload = {"text": title, "mrkdwn": False, "attachments": [attachment], "unfurl_links": False}
        if channel := self._service.channels[0]:
            payload["channel"] = channel.removeprefix("+") if channel[0] in "+#@" else f"#{channel}"
        if self._service.user:
            payload["username"] = self._service.user
        response = _post(self._service, self.address, payload, self._headers)
        # The Web API refuses with 200 too.
        if self._service.mode == "bot" and not re.search(rb'"ok"\s*:\s*true', response.content):
            raise refusal(response)

    def _text(self, message: Message) -> str:
        return "\n".join(
            escape(text, quote=False) + (link and f"<{escape(link, quote=False)}>") for text, link in message.lines()
        )


class Teams:
    """The channel to a workflow that posts an Adaptive Card when it gets a webhook request."""

    def __init__(self, service: Any) -> None:
        self._service = service
        # A host of the Power Platform has only the longer path, whichever form the URL was given in.
        is_platform = service.power_automate or re.search(r"\.(power|apps)platform\.", service.host, re.IGNORECASE)
        path = "/powerautomate/automations/direct" if is_platform else ""
        route = f"/cu/{service.routing_id}" if path and service.routing_id else ""
        version = "1" if is_platform and not service.power_automate else service.api_version
        self.address = (
            f"https://{service.host}{f':{service.port}' if service.port else ''}{path}{route}"
            f"/workflows/{service.workflow}/triggers/manual/paths/invoke"
            f"?api-version={version}&sp=%2Ftriggers%2Fmanual%2Frun&sv=1.0&sig={service.signature}"
        )

    def fits(self, message: Message) -> bool:
        return len(json.dumps(self._payload(message))) <= _TEAMS_CARD_BYTES

    def send(self, message: Message) -> None:
        try:
            _post(self._service, self.address, self._payload(message), {})
        except DeliveryError as error:
            if type(error) is DeliveryError and ".logic.azure." in self._service.host.lower():
                raise DeliveryError(f"{error}{_RETIRED}") from None
            raise

    def _payload(self, message: Message) -> dict[str, Any]:
        """A card with a block for each line. Text goes in runs, since a TextBlock would read it as Markdown."""
        title = {"type": "TextRun", "text": message.title, "weight": "Bolder", "size": "Medium"}
        blocks: list[dict[str, Any]] = [
            {"type": "RichTextBlock", "inlines": [title | {"color": _TEAMS_COLOURS[message.severity]}]}
        ]
        spacing = "Default"
        for text, link in message.lines():
            if text:
                run = {"type": "TextRun", "text": text}
                blocks.append({"type": "RichTextBlock", "inlines": [run], "spacing": spacing})
            if link:
                target = link.replace("(", "%28").replace(")", "%29")
                blocks.append({"type": "TextBlock", "text": f"[Open]({target})", "spacing": "None"})
            spacing = "None" if text or link else "Default"
        card = {
            "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
            "type": "AdaptiveCard",
            "version": "1.4",
            "fallbackText": message.title,
            "body": blocks,
            "msteams": {"width": "Full"},
        }
        attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "contentUrl": None, "content": card}
        return {"type": "message", "attachments": [attachment]}


def _post(service: Any, address: str, payload: dict[str, Any], headers: dict[str, str]) -> requests.Response:
    service.throttle()  # keeps to the service's rate
    try:
        response = requests.post(
            address,
            json=payload,
            headers=headers,
            verify=service.verify_certificate,
            timeout=service.request_timeout,
            allow_redirects=False,  # Slack sends a mistyped address to a page that answers 200
        )
    except requests.RequestException as error:
        raise DeliveryError(explain_connection_error(error)) from None
    if not 200 <= response.status_code < 300:
        raise refusal(response)
    return response
