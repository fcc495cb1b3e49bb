"""The exceptions that users can catch."""


class ModelError(ValueError):
    """The model holds something that the solver cannot take."""


class EvaluationError(ModelError):
    """A constraint or the objective has no value.

    `component` is the Pyomo component at fault, `expression` the undefined part as text, and
    `values` the names and values that go into it.
    """

    def __init__(
        self,
        message: str,
        component: object = None,
        expression: str = "",
        values: dict[str, float] | None = None,
    ) -> None:
        super().__init__(message)
        self.component = component
        self.expression = expression
        self.values = values or {}


class OptionError(ValueError):
    """An option has an unknown name or a bad value."""


class SensitivityError(ModelError):
    """The solution is not a smooth function of its data at this point."""
