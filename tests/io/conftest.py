import pytest

from jaxdelay.errors import InputError
from jaxdelay.io.reading import read_network


@pytest.fixture
def save(tmp_path):
    """Write text or bytes, exactly as given, and return the path."""

    def save(content, name="network"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def read(save):
    return lambda content, name="network", **options: read_network(save(content, name), **options)


@pytest.fixture
def links(read):
    """The links of a file as {"a-b": weight}, under the names that people see."""

    def links(content, name="network", **options):
        network = read(content, name, **options)
        pairs = ("-".join(sorted(network.names[end] for end in edge)) for edge in network.edges)
        return dict(zip(pairs, network.weights.tolist(), strict=True))

    return links


@pytest.fixture
def refusal(read):
    """The one line with which a file is refused."""

    def refusal(content, name="network", **options):
        with pytest.raises(InputError) as caught:
            read(content, name, **options)
        assert str(caught.value).isprintable()
        return str(caught.value)

    return refusal
