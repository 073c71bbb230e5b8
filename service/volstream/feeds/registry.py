"""Records in the framing of Confluent's Schema Registry: a zero byte, a schema's id, and Avro or JSON."""

import base64
import http.client
import importlib
import io
import json
import ssl
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

from volstream import limits
from volstream.engine.inputs import Refusal
from volstream.errors import Unavailable
from volstream.feeds.fields import to_json
from volstream.settings import Settings

_FRAME_BYTES = 5
_NO_SUCH_SCHEMA = 40403


class RegistryDown(Unavailable):
    """The registry gave no usable answer, so nothing can be said of the record yet."""


class _Schema(NamedTuple):
    """`kind` is AVRO or JSON. A schema with a `problem` reads no record."""

    kind: str = ""
    avro: Any = None
    problem: str = ""


def schema_id(value: bytes | None) -> int | None:
    """None unless the value is framed."""
    if not value or value[0] or len(value) < _FRAME_BYTES:
        return None
    return int.from_bytes(value[1:_FRAME_BYTES])


class Registry:
    """A client that remembers schemas. `learn` waits for the network; `to_json` never does."""

    def __init__(self, settings: Settings) -> None:
        try:
            self._avro = importlib.import_module("fastavro")
        except ImportError:
            raise ValueError("schema_registry needs fastavro: install volstream[registry]") from None
        self._url, self._headers = urlsplit(settings.schema_registry), {"Accept": "application/json"}
        self._schemas: dict[int, _Schema] = {}
        self._tls = None
        if self._url.scheme == "https":
            try:
                self._tls = ssl.create_default_context(cafile=settings.schema_registry_ca_file or None)
            except OSError as error:
                raise ValueError(f"cannot use schema_registry_ca_file: {error}") from None
        if user := settings.schema_registry_username:
            password = settings.schema_registry_password
            password = password or Path(settings.schema_registry_password_file).read_text().rstrip("\r\n")
            self._headers["Authorization"] = (
                "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()
            )

    def _get(self, path: str) -> dict[str, Any]:
        """The registry's answer, which is a schema or says that there is no such schema."""
        address, seconds = self._url.netloc, limits.REGISTRY_SECONDS
        connection = (
            http.client.HTTPSConnection(address, timeout=seconds, context=self._tls)
            if self._tls
            else http.client.HTTPConnection(address, timeout=seconds)
        )
        failure = f"the schema registry at {address} failed to give {path}"
        try:
            connection.request("GET", self._url.path.rstrip("/") + path, headers=self._headers)
            reply = connection.getresponse()
            body = reply.read(limits.MESSAGE_BYTES)
        except (OSError, http.client.HTTPException) as error:
            raise RegistryDown(f"{failure}: {error}") from None
        finally:
            connection.close()
        try:
            answer = json.loads(body)
        except ValueError:
            answer = None
        # Any other 404 comes from a proxy or a wrong address, and says nothing of the record.
        if isinstance(answer, dict) and ("schema" in answer or answer.get("error_code") == _NO_SUCH_SCHEMA):
            return answer
        raise RegistryDown(f"{failure}: HTTP {reply.status}, {body[:200].decode(errors='replace')!r}")

    def _parse_avro(self, answer: dict[str, Any], named: dict[str, Any], seen: set[str]) -> Any:
        """`named` gathers the types that the schema's references define."""
        for reference in answer.get("references") or ():
            path = f"/subjects/{quote(reference['subject'], safe='')}/versions/{int(reference['version'])}"
            if path not in seen:
                seen.add(path)
                limits.check_count(len(seen), limits.SCHEMAS, "references")
                self._parse_avro(self._get(path), named, seen)
        return self._avro.parse_schema(json.loads(answer["schema"]), named)

    def _fetch(self, number: int) -> _Schema:
        answer = self._get(f"/schemas/ids/{number}")
        kind = answer.get("schemaType", "AVRO")
        if "schema" not in answer:
            return _Schema(problem=f"the registry has no schema {number}")
        if kind not in ("AVRO", "JSON"):
            return _Schema(problem=f"the schema {number} is {kind}, and only Avro and JSON are read")
        try:
            return _Schema(kind, self._parse_avro(answer, {}, set()) if kind == "AVRO" else None)
        except RegistryDown:
            raise
        except Exception as error:  # fastavro raises many kinds
            return _Schema(problem=f"the schema {number} is not valid Avro: {error!r}")

    def needed_for(self, values: Iterable[bytes | None]) -> set[int]:
        """The ids to `learn` before these values can be read. Empty if all are known."""
        numbers = {number for value in values if (number := schema_id(value)) is not None}
        # A schema that was lacking is asked for again, since a replica of the registry may only have lagged.
        is_known = all(number in self._schemas and not self._schemas[number].problem for number in numbers)
        return set() if is_known else numbers

    def learn(self, numbers: set[int]) -> None:
        """Fetch those of these schemas that are not known. Raises RegistryDown."""
        if len(self._schemas) > limits.SCHEMAS:
            self._schemas.clear()
        for number in sorted(numbers):
            if number not in self._schemas or self._schemas[number].problem:
                self._schemas[number] = self._fetch(number)

    def to_json(self, value: bytes) -> bytes:
        """A framed value's content. Raises a Refusal."""
        number, content = schema_id(value) or 0, value[_FRAME_BYTES:]
        schema = self._schemas.get(number) or _Schema(problem=f"the schema {number} is not known")
        if schema.problem:
            raise Refusal("malformed", schema.problem)
        if schema.kind == "JSON":
            return content
        try:
            stream = io.BytesIO(content)
            document = self._avro.schemaless_reader(stream, schema.avro)
            if stream.read(1):
                raise ValueError("bytes are left over")
            return to_json(document)
        except Exception as error:  # fastavro raises many kinds
            raise Refusal("malformed", f"it does not fit the Avro schema {number}: {error!r}") from None

    def unframe(self, values: Iterable[bytes]) -> list[bytes]:
        """The values with JSON in the place of each framed one. Raises RegistryDown, or a ValueError."""
        values = list(values)
        self.learn(self.needed_for(values))
        try:
            return [value if schema_id(value) is None else self.to_json(value) for value in values]
        except Refusal as refusal:
            raise ValueError(f"a framed record cannot be read: {refusal.detail}") from None
