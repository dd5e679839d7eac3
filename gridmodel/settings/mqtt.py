"""`[mqtt]`: how to reach the broker, and what to announce on it."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from gridmodel.settings.base import Name, Table


class BrokerSettings(Table):
    """One broker. Files are relative to the site file, which itself never holds a secret."""

    broker: str = "mqtt://127.0.0.1:1883"
    username: str | None = None
    password_env: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    @model_validator(mode="after")
    def _holds_no_secret(self) -> Self:
        if ":" in self.broker.split("://")[-1].rpartition("@")[0]:
            raise ValueError("broker holds a password; take it out, and use password_env or password_file")
        if self.password_env and self.password_file:
            raise ValueError("give password_env or password_file, not both")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs the certificate too; add cert_file")
        return self


class HomeAssistant(Table):
    """`[mqtt.home_assistant]`: with this table, the site's entities appear in Home Assistant."""

    discovery_prefix: Name = "homeassistant"
    pause_switch: bool = Field(False, strict=True)


class MqttSettings(BrokerSettings):
    home_assistant: HomeAssistant | None = None

    @field_validator("home_assistant", mode="before")
    @classmethod
    def _true_takes_the_defaults(cls, value: object) -> object:
        return ({} if value else None) if isinstance(value, bool) else value
