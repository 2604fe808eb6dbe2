import pandas as pd
import pytest

from yformer import read_series


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        (tmp_path / "f").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(tmp_path / "f", **options)

    return read
