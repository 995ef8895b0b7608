import pytest

import torch_stc as stc
from tests.transitions.logs.test_histories import LONG


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", options=LONG, **changed):
        (tmp_path / "history.csv").write_text(text, encoding=encoding)
        return stc.Transitions.read_csv(tmp_path / "history.csv", **options | changed)

    return read
