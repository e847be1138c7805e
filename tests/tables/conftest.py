import inspect

import pytest


@pytest.fixture
def write(tmp_path):
    """Save bytes as they are, or text without the indentation that it has in a test."""

    def save(content, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            content = (inspect.cleandoc(content) + "\n").encode()
        path.write_bytes(content)
        return path

    return save
