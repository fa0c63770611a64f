"""Mistakes while setting up, each named with its cure."""

import ast
from pathlib import Path

import pytest
from cryptography import x509

import fedocr
from fedocr.core.documents import read_document
from fedocr.core.errors import UserError
from fedocr.deploy.common.bundle import Bundle
from fedocr.deploy.common.options import Addresses, TaskOptions
from fedocr.deploy.server.folder import ServerFolder
from fedocr.deploy.server.sites import add_site
from fedocr.deploy.server.task import create_server

PACKAGE = Path(fedocr.__file__).parent


@pytest.mark.parametrize(
    ("task", "words"),
    [
        ({}, "needs the task"),
        ({"alphabet": "01", "min_length": 3, "max_length": 2}, "above the --max-length"),
        ({"alphabet": "01", "max_length": 2, "model": "gpt"}, "there is no model"),
    ],
)
def test_a_bad_task_leaves_no_folder(tmp_path, task, words):
    with pytest.raises(UserError, match=words):
        create_server(tmp_path / "server", Addresses(), TaskOptions(**task), None)
    assert not (tmp_path / "server").exists()


def test_init_keeps_an_existing_server(federation):
    with pytest.raises(UserError, match="already exists"):
        create_server(federation.folder, Addresses(), TaskOptions(), None)


@pytest.mark.parametrize("host", ["https://example.org", "example.org:8443", "0.0.0.0", ""])
def test_a_host_is_a_plain_name(host):
    with pytest.raises(UserError, match="--host: give the name"):
        read_document(Addresses, None, {"host": [host]})


def test_the_example_task_is_valid():
    assert (
        read_document(TaskOptions, Path(__file__).parents[2] / "server/task.toml").max_length == 5
    )


def test_a_new_host_gets_a_new_certificate_from_the_same_authority(federation):
    certificates = ServerFolder(federation.folder).certificates
    before = certificates.server.read_bytes()
    certificates.ensure_server(["127.0.0.1"])
    assert certificates.server.read_bytes() == before
    certificates.ensure_server(["ocr.example.org"])
    issued = x509.load_pem_x509_certificate(certificates.server.read_bytes())
    issued.verify_directly_issued_by(
        x509.load_pem_x509_certificate(certificates.authority.read_bytes())
    )
    names = issued.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert names.get_values_for_type(x509.DNSName) == ["ocr.example.org"]


def test_sites_and_their_bundles(federation):
    folder, path = ServerFolder(federation.folder), federation.path
    add_site(folder, "a", path / "a.bundle", None, False)
    federation.command("client", "keygen", "--out", "b.key")
    for name, out, key, words in [
        ("a", "x.bundle", None, "there is a site a already"),
        ("b", "a.bundle", None, "already exists"),
        ("../b", "x.bundle", None, "cannot name a site"),
        ("b", "x.bundle", path / "b.key", "not an ECDSA public key"),
    ]:
        with pytest.raises(UserError, match=words):
            add_site(folder, name, path / out, key, False)
    assert [site.name for site in folder.sites()] == ["a"]

    add_site(folder, "b", path / "b.bundle", path / "b.key.pub", False)
    with pytest.raises(UserError, match="--key"):
        Bundle.load(path / "b.bundle").key(None)
    with pytest.raises(UserError, match="not the key"):
        Bundle.load(path / "a.bundle").key(path / "b.key")
    folder.revoke("b")
    with pytest.raises(UserError, match="has been given to b"):
        add_site(folder, "b", path / "x.bundle", path / "b.key.pub", False)
    (path / "cut.bundle").write_bytes((path / "a.bundle").read_bytes()[:1000])
    with pytest.raises(UserError, match="damaged"):
        Bundle.load(path / "cut.bundle")


def test_flowers_private_modules_are_imported_in_one_place():
    public = ("flwr.app", "flwr.clientapp", "flwr.clientapp.typing", "flwr.serverapp")
    for path in (PACKAGE / "deploy").glob("*.py"):
        if path.name != "flower_internals.py":
            nodes = ast.walk(ast.parse(path.read_text()))
            modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
            assert {name for name in modules if name.startswith("flwr")} <= set(public), path
