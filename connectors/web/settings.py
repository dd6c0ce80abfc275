"""The `[web]` table of the settings."""

from pathlib import Path

from pydantic import Field, SecretStr

from btpf.settings_table import SettingsTable


class WebSettings(SettingsTable):
    """The built-in page and the HTTP endpoint for events."""

    token: SecretStr | None = None
    """What every request must carry, of 16 characters or more. Any address beyond loopback needs one.
    Give it in the environment, as RIGWATCH_WEB__TOKEN."""
    token_file: Path | None = None
    """A file that holds the token instead."""
    write_token: SecretStr | None = None
    """What the page asks for before it changes anything, of 16 characters or more and not the same as `token`.
    A page that has a `token` and no `write_token` is read-only. Give it as RIGWATCH_WEB__WRITE_TOKEN."""
    write_token_file: Path | None = None
    """A file that holds the write token instead."""
    project_tokens: dict[str, SecretStr] = Field(default_factory=dict)
    """By the name of a project, a token that reads the page and sees that project's cells alone. It needs `token` too.
    Give them as RIGWATCH_WEB__PROJECT_TOKENS='{"Acme": "..."}'."""
    project_tokens_file: Path | None = None
    """A file of more such tokens, with a line `PROJECT = TOKEN` for each. A line that starts with # is a comment."""
    read_only: bool = False
    """The page shows no buttons that change anything, and refuses such requests."""
    max_request_mb: float = Field(default=32.0, gt=0)
    """The largest request that the endpoint for events takes."""
    stale_after_s: float = Field(default=3600.0, gt=0)
    """The page marks a live channel that has sent nothing for this long.
    Unlike an alert, the mark also appears when nothing is writing to the store any more."""
