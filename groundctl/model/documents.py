"""TOML files, read into declared structures, with a suggestion for each misspelt key."""

import tomllib
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from agent.errors import InputError, quoted, unknown

T = TypeVar("T")


def _require_known_keys(value: object, kind: inspect.Type, where: str) -> None:
    match kind:
        case inspect.UnionType():
            for member in kind.types:
                _require_known_keys(value, member, where)
        case inspect.ListType() if isinstance(value, list):
            for number, item in enumerate(value, 1):
                _require_known_keys(item, kind.item_type, f"[{where}] number {number}")
        case inspect.StructType() if isinstance(value, dict):
            declared = {field.encode_name: field.type for field in kind.fields}
            for key, item in value.items():
                if key not in declared:
                    raise InputError(
                        f"{where}: " * bool(where) + str(unknown("key", key, declared))
                    )
                _require_known_keys(item, declared[key], f"[{key}]")


def parse_toml(text: str, name: str, kind: type[T], newest_format: int) -> T:
    try:
        document: dict[str, Any] = tomllib.loads(text)
        if type(found := document.pop("format", 1)) is not int:
            raise InputError(f"the format must be a whole number, not {quoted(repr(found))}")
        if not 1 <= found <= newest_format:
            raise InputError(f"format {found!r} is unknown: this Walkernet reads {newest_format}")
        _require_known_keys(document, inspect.type_info(kind), "")
        return msgspec.convert(document, kind)
    except RecursionError:
        raise InputError(f"{name}: it is nested too deeply") from None
    except (ValueError, msgspec.ValidationError) as error:
        raise InputError(f"{name}: {str(error).replace('`$.', '`')}") from None
