from fedocr.deploy.server.courier import result
from fedocr.deploy.server.rollout import tell


def test_sites_that_keep_their_verdict_count_as_reached(capsys):
    outcomes = {"north": "received", "south": "installed", "west": "away"}
    tell({"model": "m", "sites": {n: result("m", said, None) for n, said in outcomes.items()}})
    assert "reached 2 sites" in capsys.readouterr().err
