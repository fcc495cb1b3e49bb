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
    then so that it can end a walk that takes too long.
    """

    def __init__(
        self,
        outputs: Sequence[Weighted],
        label: Callable[[int], str],
        tick: Tick = lambda: None,
    ) -> None:
        writer = Writer(len(outputs), tick)
        self.tape, self.variables, self.data = writer.tape, writer.variables, writer.data
        self.named = writer.named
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
            row = writer.row
            while row in writer.first_user:
                row = writer.first_user[row]
            raise ModelError(f"In {label(row)}: {error}.") from None
