from ovsmc._core._errors import UsageError
from ovsmc.filter._ahead.choice import check_method as check_method


def refusal(model: object, reason: Exception) -> UsageError:
    name = type(model).__name__
    return UsageError(f"Looking ahead cannot serve {name} here: {reason}. Use method='particles'.")
