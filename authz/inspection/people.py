"""The callers of a test file, and what its cases send to each shape."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from authz.identity.claims import subject_text
from authz.offline.cases import PolicyCase

VISITOR = "no credentials"


@dataclass
class Person:
    name: str
    claims: dict[str, Any] | None = None
    issuer: str | None = None
    tenant: str | None = None
    answers: dict[str, Any] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    cases: list[PolicyCase] = field(default_factory=list)
    header: Mapping[str, Any] | None = None  # of their token, if a real one was verified

    def is_in(self, case: PolicyCase) -> bool:
        """The same claims with other answers are someone else: a member, and one who has left."""
        given = [(self.answers, case.answers), (self.facts, case.facts)]
        agrees = all(
            own.get(key, value) == value for own, its in given for key, value in its.items()
        )
        who = (self.claims, self.issuer, self.tenant)
        return agrees and who == (case.claims, case.issuer, case.tenant)


def name_for(claims: dict[str, Any] | None, others: list[Person]) -> str:
    name = VISITOR if claims is None else subject_text(claims.get("sub")) or json.dumps(claims)[:40]
    name = name.encode(errors="replace").decode()  # it goes into URLs
    taken = {other.name for other in others}
    numbered = (f"{name} ({number})" for number in range(2, len(taken) + 3))
    return next(one for one in (name, *numbered) if one not in taken)


def people_in(cases: list[PolicyCase]) -> list[Person]:
    """A visitor is always among them. The holder of a shape token is not: no rule applies."""
    people: list[Person] = []
    for case in cases:
        if case.refused or "shape" in (case.claims or ()):
            continue
        person = next((one for one in people if one.is_in(case)), None)
        if not person:
            person = Person(name_for(case.claims, people), case.claims, case.issuer, case.tenant)
            people.append(person)
        person.answers |= case.answers
        person.facts |= case.facts
        person.cases.append(case)
    has_visitor = any(person.claims is None for person in people)
    return people if has_visitor else [*people, Person(VISITOR)]
