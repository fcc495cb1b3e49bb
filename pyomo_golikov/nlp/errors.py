"""The exceptions that users can catch."""


class ModelError(ValueError):
    """The model holds something that the solver cannot take. It is a `ValueError`."""


class EvaluationError(ModelError):
    """A constraint or the objective has no value, even after moving the Vars. It is a `ModelError`.

    Attributes
    ----------
    component
        The Pyomo component at fault.
    expression
        The undefined part of it, as text.
    values
        The names and values that go into that part.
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
    """An option has an unknown name or a bad value. It is a `ValueError`."""


class SensitivityError(ModelError):
    """The solution is not a smooth function of its data at this point. It is a `ModelError`."""
