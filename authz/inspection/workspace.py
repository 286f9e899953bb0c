"""What `inspect` is looking at: a policy and its test file, as they now are on disk."""

import asyncio
from pathlib import Path
from typing import Any

from authz.base.reasons import Refusal
from authz.inspection.survey import Inputs, Person, Survey, name_for, people_in
from authz.loader.document import ConfigError
from authz.loader.load import load
from authz.offline.cases import read_cases
from authz.offline.evaluator import Evaluator
from authz.offline.scenario import request_with
from authz.supervision.watch import Watch


class Workspace:
    def __init__(self, policy: Path | None, cases: Path | None, database: str | None) -> None:
        """Raises ConfigError."""
        self._policy, self._cases, self._database = policy, cases, database
        self._watch = Watch([path for path in (policy, cases) if path])
        self._added: list[Person] = []
        self.problems: list[str] = []  # of the files on disk, while the last good ones are shown
        self.version = 0
        self._read()

    def _read(self) -> None:
        loaded = load(self._policy, need_secrets=False)
        self._watch.add(loaded.files)
        cases = read_cases(self._cases)[0] if self._cases else []
        self.survey = Survey(loaded, self._database, asks_others=True)
        self._listed, self._anyones = people_in(cases), self.survey.inputs_in(cases)

    @property
    def people(self) -> list[Person]:
        return [*self._listed, *self._added]

    async def keep_following(self) -> None:
        while True:
            await asyncio.sleep(0.3)
            if not self._watch.has_settled_on_a_change():
                continue
            self._watch.mark_handled()
            earlier, self.problems = self.survey, []
            try:
                self._read()
                await earlier.evaluator.close()
            except ConfigError as error:
                self._watch.add(error.files)
                self.problems = list(map(str, error.problems))
            self.version += 1

    def inputs_of(self, person: Person) -> dict[str, Inputs]:
        """For each shape, what this person's first case sends it, or else anyone's."""
        found = self._anyones | self.survey.inputs_in(person.cases)
        return {name: inputs[0] for name, inputs in found.items()}

    def add(self, claims: dict[str, Any], issuer: str | None, **more: Any) -> Person:
        self._added.append(Person(name_for(claims, self.people), claims, issuer, **more))
        return self._added[-1]

    async def add_by_credential(self, text: str) -> Person:
        """It is tried in each place that an issuer reads. Raises ValueError with the cause."""
        loaded = self.survey.loaded
        if any(at[0] == "issuers" for at in loaded.unset):
            raise ValueError("To verify a token, set the issuers' variables and start again.")
        issuers, causes = loaded.config.issuers, []
        bearer = ("authorization", f"Bearer {text.removeprefix('Bearer ')}")
        headers = [bearer] if any(issuer.takes_bearer for issuer in issuers) else []
        headers += [(issuer.header, text) for issuer in issuers if issuer.header]
        headers += [("cookie", f"{issuer.cookie}={text}") for issuer in issuers if issuer.cookie]
        # An evaluator of its own remembers no earlier lookup, and no edit can close it meanwhile.
        async with Evaluator(loaded.config) as evaluator:
            for header in headers:
                try:
                    caller = await evaluator.verify(request_with("", [header]))
                except Refusal as refusal:
                    causes.append(refusal.message)
                    continue
                if caller.has_shape_token:
                    raise ValueError("This is a shape token. No rule applies to it; try `explain`.")
                if not caller.is_anonymous:
                    return self.add(
                        caller.claims, caller.issuer, tenant=caller.tenant, header=caller.header
                    )
        raise ValueError(causes[0] if causes else "No issuer takes it.")
