"""What every section of the settings is built from."""

from enum import Enum, auto
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, SecretStr

from authz.settings.values import Text


class Mark(Enum):
    """What the loader must know about a setting. It goes in the setting's annotation."""

    SECRET = auto()  # its variable need be set only where the policy is served
    KEY = auto()  # whoever knows it, or its private half, can get in; so a default is a risk
    SHARED = auto()  # another party has the same text, so quotes around it get a warning
    ELECTRIC_URL = auto()  # as a secret, but what stands in for it must be a URL


Secret = Annotated[SecretStr, Field(min_length=1), Mark.SECRET]
SecretKey = Annotated[Secret, Mark.KEY]
Password = Annotated[Secret, Mark.SHARED]
Authorities = Annotated[Text, Mark.SECRET]  # as PEM


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, hide_input_in_errors=True, use_attribute_docstrings=True
    )


def reveal(secret: SecretStr | None) -> str | None:
    return secret.get_secret_value() if secret else None


def reveal_all(secrets: dict[str, SecretStr]) -> dict[str, str]:
    return {name: secret.get_secret_value() for name, secret in secrets.items()}
