"""What a file from an earlier release needs, to mean today what it meant then."""

from authz.loader.document import Document

DRAFT_MARK = "# Written by electric-authz draft."


def migrate(included: Document) -> None:
    """A draft's statements are meant to see what the caller's role does, even if that is no row.

    Drafts from 0.1.0 did not have to say so.
    """
    authorizers = included.data.get("authorizers")
    if included.first_line.startswith(DRAFT_MARK) and isinstance(authorizers, dict):
        for one in authorizers.values():
            if isinstance(one, dict) and isinstance(one.get("settings"), dict):
                one["settings"].setdefault("row_security", '"on"')
