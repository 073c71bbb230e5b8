import pytest

from volstream.files.options import Options
from volstream.files.reader import read_returns


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Reads text or bytes as the file `data`, whose name tells nothing of its kind."""
    path = tmp_path_factory.mktemp("files") / "data"

    def reading(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_returns(str(path), Options(**options))

    return reading
