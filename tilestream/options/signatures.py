"""Declared parameters as `help`, `inspect` and notebooks show them."""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, dataclass_transform

from pydantic import BaseModel, Field
from pydantic.fields import FieldInfo

HEADING = "\n\nParameters:\n"
"""Separates a class's own docstring from the lines that are generated from its fields."""

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass_transform(kw_only_default=True, field_specifiers=(Field,))
class _Presenting(ModelMetaclass):
    @property
    def __signature__(cls: Any) -> inspect.Signature:
        return inspect.Signature(_keywords(fields_own_first(cls)))

    @__signature__.setter
    def __signature__(cls, _: Any) -> None:
        """pydantic offers one of its own, but only once the class has been used."""

    def __dir__(cls: Any) -> list[str]:
        properties = [name for name, one in vars(cls).items() if isinstance(one, property) and name[0] != "_"]
        return [*cls.offered, *properties]


class Presented(BaseModel, metaclass=_Presenting, defer_build=True):
    """A class whose help shows only its described fields, its own properties and its public methods."""

    offered: ClassVar[tuple[str, ...]] = ()
    """The methods that are for users."""

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        lines = [f"  {key}: {field.description}" for key, field in fields_own_first(cls).items() if field.description]
        if lines:
            cls.__doc__ = inspect.cleandoc(cls.__doc__ or "") + HEADING + "\n".join(lines)

    def __str__(self) -> str:
        return repr(self)


def fields_own_first(declared: type[BaseModel]) -> dict[str, FieldInfo]:
    """The fields of a class, its own before those that it inherits."""
    fields = declared.model_fields
    return {key: fields[key] for base in declared.__mro__ for key in inspect.get_annotations(base) if key in fields}


def accepts(*declarations: type[BaseModel]) -> Callable[[Function], Function]:
    """Show a function's `**options` as the fields of the classes that check them."""

    def spelled_out(function: Function) -> Function:
        signature = inspect.signature(function)
        own = [one for one in signature.parameters.values() if one.kind != one.VAR_KEYWORD]
        fields = {key: field for declared in declarations for key, field in declared.model_fields.items()}
        extra = [one for one in _keywords(fields) if one.name not in signature.parameters]
        plain = [one.replace(annotation=one.empty) for one in own]
        function.__signature__ = signature.replace(parameters=plain + extra)  # type: ignore[attr-defined]
        return function

    return spelled_out


def _keywords(fields: Mapping[str, FieldInfo]) -> list[inspect.Parameter]:
    return [
        inspect.Parameter(
            key,
            inspect.Parameter.POSITIONAL_OR_KEYWORD if one.kw_only is False else inspect.Parameter.KEYWORD_ONLY,
            default=inspect.Parameter.empty if one.is_required() else one.get_default(call_default_factory=True),
        )
        for key, one in fields.items()
    ]


def short(value: Any, limit: int = 80) -> str:
    """A value's repr or, if that is long, just its type."""
    text = repr(value)
    if len(text) <= limit and "\n" not in text:
        return text
    return repr(f"...{value[-limit // 2 :]}") if isinstance(value, str) else f"<{type(value).__name__}>"
