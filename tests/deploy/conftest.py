import pytest
from deploy.federation import Federation, make_template


@pytest.fixture(scope="session")
def template(tmp_path_factory):
    return make_template(tmp_path_factory)


@pytest.fixture(scope="module")
def federation(template, tmp_path_factory):
    """A server of its own for each test module, not yet started."""
    with Federation(template, tmp_path_factory.mktemp("federation")) as made:
        yield made
