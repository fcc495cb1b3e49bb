"""Reads the cases of a sweep from the forms in which people hold them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from ..nlp.errors import ModelError
from .names import find, name_of, require_parameter

Pairs = Iterable[tuple[Any, Any]]  # one case: components or their names, with values


class Table:
    """`root` is the user's model, which components may belong to, and `model` is our copy."""

    def __init__(self, model: Any, root: Any) -> None:
        self._model, self._root = model, root
        self._found: dict[str, Any] = {}

    def cases(self, given: Any) -> Iterator[dict[str, float]]:
        for place, case in enumerate(self._rows(given)):
            values: dict[str, float] = {}
            for key, value in _pairs(case, place):
                for name, number in self._members(name_of(key, self._root), value, place):
                    if name in values:
                        raise ModelError(f"In case {place}, '{name}' is given twice.")
                    values[name] = number
            yield values

    def _rows(self, given: Any) -> Iterable[Any]:
        if hasattr(given, "columns") and hasattr(given, "itertuples"):  # a DataFrame
            return _records(given.columns, given.itertuples(index=False, name=None))
        if getattr(getattr(given, "dtype", None), "names", None):  # a record array
            return _records(given.dtype.names, given.ravel().tolist())
        if hasattr(given, "to_dict") and hasattr(given, "name"):
            return self._from_series(given)
        if hasattr(given, "to_dicts"):  # a frame of Polars
            return given.to_dicts()
        if isinstance(given, Mapping):
            return self._from_mapping(given)
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise ModelError(f"Expected a table or a list of cases, not {given!r}.")
        return given

    def _from_series(self, series: Any) -> Iterable[Any]:
        is_column, is_row = self._is_known(series.name), self._all_known(series.index)
        if is_column == is_row:
            raise ModelError(
                "A Series is one Param's values if its name is that Param's, and one case if its "
                f"labels are. {'Both are' if is_row else 'Neither is'} so here; its name is "
                f"{series.name!r}."
            )
        return [series] if is_row else [[(series.name, value)] for value in series]

    def _from_mapping(self, given: Mapping[Any, Any]) -> Iterable[Any]:
        """Return the cases of a mapping: columns, another form of `DataFrame.to_dict`, or a single case."""
        keys, values = list(given.keys()), list(given.values())
        by_columns = self._all_known(keys)
        if (
            not by_columns
            and all(isinstance(k, str) for k in keys)
            and {"columns", "data"} <= {*keys}
        ):
            return _records(given["columns"], given["data"])  # "split" and "tight"
        if values and all(isinstance(v, Mapping) and self._all_known(v.keys()) for v in values):
            if by_columns:
                raise ModelError(
                    "Both the outer and the inner keys of `cases` name components, so it could hold "
                    "columns or cases. Give a list of cases."
                )
            return values  # "index"
        if values and all(isinstance(value, numbers.Real) for value in values):
            return [given]
        return self._from_columns(keys, values)

    def _from_columns(self, keys: list[Any], columns: list[Any]) -> Iterable[Any]:
        """Return the cases of columns. Each is a list of values, or maps the cases' labels to them."""
        labels, table = None, []
        for key, column in zip(keys, columns, strict=True):
            name = name_of(key, self._root)
            if hasattr(column, "keys"):
                own = list(column.keys())
                labels = own if labels is None else labels
                if own == labels:  # those of a Series need not be unique
                    column = [value for _, value in column.items()]
                elif len(own) == len(labels) == len({*own} & {*labels}):
                    column = [column[label] for label in labels]
                else:
                    raise ModelError(f"The values of '{name}' are labelled for other cases.")
            elif isinstance(column, str) or not isinstance(column, Iterable):
                raise ModelError(f"Expected a list of values for '{name}', not {column!r}.")
            table.append(list(column))
        if len({len(column) for column in table}) > 1:
            raise ModelError("The lists of values in `cases` differ in length.")
        return _records(keys, zip(*table, strict=True))

    def _members(self, name: str, value: Any, place: int) -> Iterator[tuple[str, float]]:
        if name not in self._found:
            item = self._found[name] = find(self._model, name)
            if not item.is_indexed():
                require_parameter(item)
        item = self._found[name]
        if not item.is_indexed():
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise ModelError(
                    f"In case {place}, '{name}' is {value!r}, which is no finite number."
                )
            yield name, float(value)
            return
        if not hasattr(value, "items"):
            raise ModelError(
                f"In case {place}, '{name}' is indexed, so it takes a mapping from its indices to "
                f"numbers, not {value!r}. For a single case, give a list that holds it."
            )
        for index, number in value.items():
            if index not in item.index_set():
                raise ModelError(f"In case {place}, '{name}' has no index {index!r}.")
            member = item[index]
            require_parameter(member if hasattr(member, "getname") else item)
            yield from self._members(name_of(member, self._model), number, place)

    def _is_known(self, key: Any) -> bool:
        try:
            find(self._model, name_of(key, self._root))
        except ModelError:
            return False
        return True

    def _all_known(self, keys: Iterable[Any]) -> bool:
        keys = list(keys)
        return bool(keys) and all(map(self._is_known, keys))


def _records(names: Iterable[Any], rows: Iterable[Iterable[Any]]) -> Iterator[Pairs]:
    names = list(names)
    for place, row in enumerate(map(list, rows)):
        if len(row) != len(names):
            raise ModelError(f"Case {place} has {len(row)} values for {len(names)} columns.")
        yield list(zip(names, row, strict=True))


def _pairs(case: Any, place: int) -> Pairs:
    if hasattr(case, "items"):
        return case.items()
    if hasattr(case, "_asdict"):
        return case._asdict().items()
    try:
        return [(key, value) for key, value in case]
    except (TypeError, ValueError):
        raise ModelError(
            f"Case {place} is {case!r}, which does not say what its values are for. Give a mapping "
            "from names to values."
        ) from None
