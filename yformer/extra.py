"""The forecaster's packages, which come with the extra `forecast` and not with the attention."""

from importlib.util import find_spec

PACKAGES = (
    "pandas",
    "pyarrow",
    "openpyxl",
    "babel",
    "clevercsv",
    "xopen",
    "safetensors",
    "matplotlib",
    "rich",
    "typer",
    "typing_extensions",
    "lightgbm",
    "holidays",
)


def require() -> None:
    """Raises ImportError if one is missing, so that no fit fails halfway for want of it."""
    if missing := next((x for x in PACKAGES if not find_spec(x)), None):
        raise ImportError(
            f"the forecaster needs {missing} and other packages; "
            'run `pip install "probsparse[forecast]"`, or in a clone `pip install ".[forecast]"`'
        )
