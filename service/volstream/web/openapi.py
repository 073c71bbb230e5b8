"""The OpenAPI description of the HTTP API, made from the endpoints and their messages."""

from typing import Any

from google.protobuf.descriptor import Descriptor, FieldDescriptor

from volstream.queries.plain import STATUSES
from volstream.web.endpoints import ENDPOINTS, ONE_ASSET, WATCH, Endpoint
from volstream.web.failures import STATUSES as HTTP_STATUSES
from volstream.web.parsing import is_map

Schema = dict[str, Any]
_TYPES: dict[int, Schema] = {
    FieldDescriptor.TYPE_DOUBLE: {"type": "number"},
    FieldDescriptor.TYPE_FLOAT: {"type": "number"},
    FieldDescriptor.TYPE_INT32: {"type": "integer", "format": "int32"},
    FieldDescriptor.TYPE_INT64: {"type": "integer", "format": "int64"},
    FieldDescriptor.TYPE_BOOL: {"type": "boolean"},
    FieldDescriptor.TYPE_STRING: {"type": "string"},
    FieldDescriptor.TYPE_ENUM: {"type": "string", "enum": list(STATUSES)},
}
_FAILURE = {
    "type": "object",
    "properties": {"code": {"type": "string"}, "message": {"type": "string"}},
    "required": ["code", "message"],
}
_ABOUT = (
    "Every query of the gRPC service. Fields have the names and meanings that its .proto files give. "
    "Volatilities are standard deviations per period, and losses are positive."
)


def _reference(described: Descriptor, schemas: dict[str, Schema]) -> Schema:
    """To the message as `to_plain` gives it, which is added to `schemas`."""
    if described.name not in schemas:
        properties: dict[str, Schema] = {}
        for field in described.fields:
            if field.name.endswith("time_unix_nanos"):
                properties[field.name.removesuffix("_unix_nanos")] = {"type": "string", "format": "date-time"}
            schema = _schema(field, schemas)
            properties[field.name] = {"anyOf": [schema, {"type": "null"}]} if field.has_presence else schema
        schemas[described.name] = {"type": "object", "properties": properties, "required": list(properties)}
    return {"$ref": f"#/components/schemas/{described.name}"}


def _schema(field: FieldDescriptor, schemas: dict[str, Schema]) -> Schema:
    inner = field.message_type
    if inner is not None and is_map(field):
        return {"type": "object", "additionalProperties": _schema(inner.fields_by_name["value"], schemas)}
    one = _TYPES[field.type] if inner is None else _reference(inner, schemas)
    return {"type": "array", "items": one} if field.is_repeated else one


def _inputs(endpoint: Endpoint, schemas: dict[str, Schema]) -> dict[str, Schema]:
    """The fields of the request that are not in the path."""
    found = {field.name: _schema(field, schemas) for field in endpoint.method.input_type.fields}
    if endpoint.call in ("GetForecast", "GetRisk"):
        about = 'Periods, a duration such as "30m" or "10d", or "close"'
        found["horizon"] = {"type": ["integer", "string"], "description": about}
    return {name: schema for name, schema in found.items() if f"{{{name}}}" not in endpoint.path}


def _operation(endpoint: Endpoint, schemas: dict[str, Schema], *, posted: bool) -> Schema:
    inputs, reply = _inputs(endpoint, schemas), {"schema": _reference(endpoint.reply, schemas)}
    in_query = {} if posted else dict(inputs)
    content: Schema = {"text/event-stream" if endpoint is WATCH else "application/json": reply}
    if endpoint.tables:
        in_query["format"] = {"type": "string", "enum": ["json", "csv"]}
        in_query["table"] = {"type": "string", "enum": [path.rpartition(".")[2] for path in endpoint.tables]}
        content["text/csv"] = {"schema": {"type": "string"}}
    parameters: list[Schema] = [
        {"name": part.strip("{}"), "in": "path", "required": True, "schema": {"type": "string"}}
        for part in endpoint.path.split("/")
        if part.startswith("{")
    ]
    for name, schema in in_query.items():
        style = "deepObject" if schema["type"] == "object" else "form"
        parameters.append({"name": name, "in": "query", "style": style, "explode": True, "schema": schema})
    failure = {"application/json": {"schema": {"$ref": "#/components/schemas/Failure"}}}
    operation = {
        "operationId": ("GetAsset" if endpoint is ONE_ASSET else endpoint.call)
        + ("Posted" if posted else ""),
        "summary": endpoint.summary,
        "parameters": parameters,
        "responses": {"200": {"description": endpoint.summary, "content": content}}
        | {str(status): {"description": code, "content": failure} for code, status in HTTP_STATUSES.items()},
    }
    if posted:
        body = {"type": "object", "properties": inputs, "additionalProperties": False}
        operation["requestBody"] = {"required": True, "content": {"application/json": {"schema": body}}}
    return operation


def document() -> Schema:
    """In OpenAPI 3.1."""
    schemas, paths = {"Failure": _FAILURE}, {}
    for endpoint in ENDPOINTS:
        paths[endpoint.path] = {"get": _operation(endpoint, schemas, posted=False)}
        if endpoint.takes_body:
            paths[endpoint.path]["post"] = _operation(endpoint, schemas, posted=True)
    return {
        "openapi": "3.1.0",
        "info": {"title": "volstream", "version": "1", "description": _ABOUT},
        "paths": paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
        "security": [{}, {"token": []}],
    }
