"""A model as a tree that can be walked value by value, for when one verdict on the whole is not enough."""

import importlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Required, TypeVar, Union, get_args, get_origin

from annotated_types import Len
from pydantic import TypeAdapter
from typing_extensions import is_typeddict

from bridge.models.base import STRICT, Kind, Known, Matches, OneOrMany, Wire
from bridge.models.rules import Rule
from bridge.models.times import to_micros

_Marker = TypeVar("_Marker")


@dataclass(frozen=True)
class Scalar:
    kind: str  # the 3GPP type's name, else the attribute's
    base: type  # str, int, float or bool; object for any JSON value
    validate: Callable[[Any], Any]  # gives the column's value or raises ValueError
    values: tuple[str, ...]  # of an enumeration
    patterned: bool


@dataclass(frozen=True)
class Array:
    item: "Shape"
    fewest: int
    most: int | None
    one_or_many: bool


@dataclass(frozen=True)
class Attribute:
    column: str
    names: tuple[str, ...]
    shape: "Shape"
    required: bool
    nullable: bool


@dataclass(frozen=True)
class Object:
    attributes: dict[str, Attribute]  # by each name that it has in JSON
    required: tuple[Attribute, ...]
    rules: tuple[Rule, ...]
    values: "Shape | None" = None  # for a map, whose names are free. Only requests have any.


Shape = Scalar | Array | Object


def models_of(api: str) -> Any:
    """An API's generated module, with `EVENTS`, `OTHER` and `REQUEST`."""
    return importlib.import_module(f"bridge.models.generated.{api}")


@cache
def shape_of(model: type) -> Object:
    attributes = [_attribute(column, hint) for column, hint in model.__annotations__.items()]
    by_name = {name: attribute for attribute in attributes for name in attribute.names}
    return Object(by_name, tuple(a for a in attributes if a.required), vars(model)["__rules__"])


def _attribute(column: str, hint: Any) -> Attribute:
    required = get_origin(hint) is Required
    if required:
        (hint,) = get_args(hint)
    nullable = get_origin(hint) in (Union, UnionType)
    if nullable:
        (hint,) = (choice for choice in get_args(hint) if choice is not NoneType)
    wire = _marker(hint, Wire)
    return Attribute(column, wire.names if wire else (column,), _shape(hint, column), required, nullable)


def _shape(hint: Any, attribute: str) -> Shape:
    bare = get_args(hint)[0] if get_origin(hint) is Annotated else hint
    if is_typeddict(bare):
        return shape_of(bare)
    if get_origin(bare) is dict:
        return Object({}, (), (), _shape(get_args(bare)[1], attribute))
    if get_origin(bare) is list:
        size = _marker(hint, Len) or Len()
        item = _shape(get_args(bare)[0], attribute)
        return Array(item, size.min_length, size.max_length, _marker(hint, OneOrMany) is not None)
    kind, known = _marker(hint, Kind), _marker(hint, Known)
    values = known.values if known else ()
    if get_origin(bare) is Literal:
        bare, values = str, get_args(bare)
    if kind and kind.name == "DateTime":  # the commonest repair, and pydantic's errors are slow to make
        return Scalar(kind.name, str, to_micros, (), patterned=True)
    with warnings.catch_warnings(action="ignore"):  # an alias means nothing outside its model
        validate = TypeAdapter(hint, config=STRICT).validator.validate_python
    return Scalar(
        kind.name if kind else attribute, bare, validate, values, _marker(hint, Matches) is not None
    )


def _marker(hint: Any, cls: type[_Marker]) -> _Marker | None:
    return next((item for item in getattr(hint, "__metadata__", ()) if isinstance(item, cls)), None)
