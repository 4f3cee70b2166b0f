from reconciliation.storage.cache import Arrays  # noqa: F401
from reconciliation.storage.cache import Cache as Memory  # noqa: F401
