"""One pass over Pyomo expression trees, that writes a `Tape`."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ...nlp.errors import ModelError
from ...nlp.problem import Tick
from .batch import Parts, write_in_batches
from .writer import Weighted, Writer

MANY_OUTPUTS = 1000  # from here they are walked in batches
OUTPUTS_AT_ONCE = 4096  # the nodes of many more would not stay in the processor's cache


class Walk:
    """The tape of some expressions, and the Pyomo objects behind its slots.

    Each output is a list of (coefficient, expression). Vars that are parts of the first output come
    first in `variables`, in reverse. `label` names an output in errors, and `tick` is called now and
    then so that it can end a walk that takes too long. With `data_as_inputs`, terms are
    differentiated with respect to their Params too. `stand_ins` holds what to walk in the place of
    a function, by its id.
    """

    def __init__(
        self,
        outputs: Sequence[Weighted],
        label: Callable[[int], str],
        tick: Tick = lambda: None,
        data_as_inputs: bool = False,
        stand_ins: dict[int, Weighted] | None = None,
    ) -> None:
        writer = Writer(len(outputs), tick, data_as_inputs, stand_ins or {})
        self.tape, self.variables, self.data = writer.tape, writer.variables, writer.data
        self.named, self._first_user = writer.named, writer.first_user
        alone = len(outputs) if len(outputs) < MANY_OUTPUTS else 1
        try:
            for row in range(alone):
                for weight, node in reversed(outputs[row]):
                    writer.write(row, weight, node)
                writer.write_pending()
            for first in range(alone, len(outputs), OUTPUTS_AT_ONCE):
                parts = Parts.of_outputs(first, outputs[first : first + OUTPUTS_AT_ONCE])
                write_in_batches(writer, parts)
            if writer.long_sums:
                write_in_batches(writer, Parts.left_by(writer))
        except ModelError as error:
            raise ModelError(f"In {label(self.output_of(writer.row))}: {error}.") from None

    def output_of(self, slot: int) -> int:
        """An output that uses this datum or row."""
        while slot in self._first_user:
            slot = self._first_user[slot]
        return slot
